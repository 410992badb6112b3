//! Notices that a task's key has changed on disk. It reads on a thread of its own, so that no disk
//! can delay a beat.

use std::io;
use std::sync::mpsc::{self, Receiver};
use std::time::Duration;

use nix::sys::signal::{SigSet, SigmaskHow};

use super::key_file::KeyError;
use crate::wire::Secret;

const LOOK_EVERY: Duration = Duration::from_millis(500);

/// Gives each new key, and the first of each run of failures. A file that is being copied is
/// incomplete for a moment, so a failure counts only when it is seen twice. `goes_on` is called
/// in each round.
pub fn watch_key(
    mut known: Secret,
    read: impl Fn() -> Result<Secret, KeyError> + Send + 'static,
    mut goes_on: impl FnMut() -> bool + Send + 'static,
) -> io::Result<Receiver<Result<Secret, KeyError>>> {
    let (sender, changes) = mpsc::channel();
    let mut failures = 0u64;
    // The thread must not be given the signals of a program that does not know of it.
    let mask = SigSet::all().thread_swap_mask(SigmaskHow::SIG_SETMASK)?;
    let started = std::thread::Builder::new().name("plantwd".into()).spawn(move || {
        while goes_on() {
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
    });
    mask.thread_set_mask()?;
    started.map(|_| changes)
}
