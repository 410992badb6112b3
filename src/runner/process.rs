//! The runner as a process: how the daemon starts and ends it, and its `main`.

use std::io;
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::net::UnixStream;
use std::os::unix::process::CommandExt;
use std::process::{Child, Command, Stdio};
use std::time::Duration;

use nix::sys::prctl;
use nix::sys::signal::{SigSet, Signal};

use super::service::serve;
use crate::sys::process::become_ordinary;

/// The hidden command that calls [`main`].
pub const SUBCOMMAND: &str = "command-runner";

pub struct RunnerProcess(Child);

impl RunnerProcess {
    /// `/proc/self/exe` is the daemon's own version even after an upgrade. With no `pre_exec` and
    /// no change of directory, std uses `posix_spawn`, which leaves the daemon's pages alone.
    pub fn launch(socket: UnixStream) -> io::Result<RunnerProcess> {
        let mut command = Command::new("/proc/self/exe");
        command.arg0("plantwd").arg(SUBCOMMAND).process_group(0);
        command.stdin(OwnedFd::from(socket)).stdout(Stdio::null()).spawn().map(RunnerProcess)
    }

    fn ends_soon(&mut self) -> bool {
        (0..50).any(|_| {
            std::thread::sleep(Duration::from_millis(5));
            !matches!(self.0.try_wait(), Ok(None))
        })
    }
}

impl Drop for RunnerProcess {
    /// With its socket closed, a runner in health ends its commands and then itself.
    fn drop(&mut self) {
        if !self.ends_soon() && self.0.kill().is_ok() {
            self.ends_soon();
        }
    }
}

/// Serves the socket on stdin until the daemon closes it.
pub fn main() -> io::Result<()> {
    let socket = UnixStream::from(io::stdin().as_fd().try_clone_to_owned()?);
    socket.local_addr().map_err(|_| io::Error::other("only `plantwd run` starts this command"))?;
    become_ordinary();
    // A signal meant for the whole service must not end it before it has killed its commands.
    SigSet::from_iter([Signal::SIGTERM, Signal::SIGINT, Signal::SIGHUP, Signal::SIGPIPE])
        .thread_block()?;
    // Even a runner that has been stopped must see the daemon go.
    prctl::set_pdeathsig(Signal::SIGCONT)?;
    // The kernel has named it "exe".
    prctl::set_name(c"plantwd")?;
    serve(socket)
}
