//! Notices that a task's key has changed on disk. It reads on a thread of its own, so that no disk
//! can delay a beat.

use std::io;
use std::sync::mpsc::{self, Receiver};
use std::time::Duration;

use super::key_file::KeyError;
use crate::wire::Secret;

const LOOK_EVERY: Duration = Duration::from_millis(500);

/// Gives each new key, and the first of each run of failures. A file that is being copied is
/// incomplete for a moment, so a failure counts only when it is seen twice.
pub fn watch_key(
    mut known: Secret,
    read: impl Fn() -> Result<Secret, KeyError> + Send + 'static,
) -> io::Result<Receiver<Result<Secret, KeyError>>> {
    let (sender, changes) = mpsc::channel();
    let mut failures = 0u64;
    std::thread::Builder::new().name("key".into()).spawn(move || {
        loop {
            std::thread::sleep(LOOK_EVERY);
            let found = read();
            failures = if found.is_ok() { 0 } else { failures + 1 };
            let is_news = match &found {
                Ok(secret) => std::mem::replace(&mut known, secret.clone()) != *secret,
                Err(_) => failures == 2,
            };
            if is_news && sender.send(found).is_err() {
                return;
            }
        }
    })?;
    Ok(changes)
}
