//! One test's directory and process group. Both go when the test ends, however it ends.
//!
//! Destructors do not run in a test that is killed, so the clearing up is left to a janitor: a
//! process that waits for the pipe from the test to close.

use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::rc::Rc;
use std::sync::{Condvar, Mutex};

/// The runner starts a test for each core, but plants also share the disk and the kernel's locks.
const AT_ONCE: usize = 4;
static IN_USE: Mutex<usize> = Mutex::new(0);
static FREED: Condvar = Condvar::new();

/// The second try is for a file that a dying process made during the first.
const JANITOR: &str =
    r#"read -r _; kill -s KILL -- "-$1"; rm -rf "$2" || { sleep 1; rm -rf "$2"; }"#;

pub struct Sandbox {
    directory: PathBuf,
    /// Leads the group, and so keeps its number from being reused before the janitor has acted.
    anchor: Child,
    janitor: Child,
}

impl Sandbox {
    /// Waits for its turn, so a test must hold no more than one at a time.
    pub fn new() -> Rc<Sandbox> {
        let directory = tempfile::Builder::new().prefix("plantwd-test-").tempdir().unwrap();
        let apart = |command: &mut Command| {
            command.process_group(0).stdout(Stdio::null()).stderr(Stdio::null()).spawn().unwrap()
        };
        let anchor = apart(Command::new("sleep").arg("3600").stdin(Stdio::null()));
        let janitor = apart(
            Command::new("sh")
                .args(["-c", JANITOR, "janitor", &anchor.id().to_string()])
                .arg(directory.path())
                .stdin(Stdio::piped()),
        );
        *FREED.wait_while(IN_USE.lock().unwrap(), |count| *count == AT_ONCE).unwrap() += 1;
        Rc::new(Sandbox { directory: directory.keep(), anchor, janitor })
    }

    pub fn directory(&self) -> &Path {
        &self.directory
    }

    /// It inherits no variable that could lead it to a real plant, or to a real service manager.
    pub fn command(&self, words: &[&str]) -> Command {
        let path = std::env::var("PATH").unwrap_or_default() + ":/usr/sbin:/sbin";
        let mut command = Command::new(words[0]);
        command.args(&words[1..]).env_clear().env("PATH", path);
        // So that a system call which the daemon's list lacks fails the test.
        command.env("PLANTWD_SANDBOX", "fatal");
        command.current_dir(&self.directory).stdin(Stdio::null());
        command.process_group(self.anchor.id() as i32);
        command
    }
}

impl Drop for Sandbox {
    fn drop(&mut self) {
        // Waiting closes the janitor's pipe first.
        let _ = (self.janitor.wait(), self.anchor.wait());
        *IN_USE.lock().unwrap() -= 1;
        FREED.notify_one();
    }
}
