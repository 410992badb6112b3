//! The guardian as a process: its `main`, and what it asks of the kernel.

use std::io;
use std::os::fd::AsFd;

use nix::sys::prctl;
use nix::sys::signal::{SigSet, Signal};
use nix::sys::socket::{SockType, getsockopt, sockopt};

use super::vigil::{End, Vigil};
use crate::crew::{self, Role};
use crate::sys::{punctuality, realtime};

/// Serves the socket on stdin.
pub fn main() -> io::Result<()> {
    let socket = io::stdin().as_fd().try_clone_to_owned()?;
    if getsockopt(&socket, sockopt::SockType) != Ok(SockType::SeqPacket) {
        return Err(io::Error::other("only `plantwd run` starts this command"));
    }
    // A signal meant for the whole service must not end it before the loop has gone safe.
    SigSet::from_iter([Signal::SIGTERM, Signal::SIGINT, Signal::SIGHUP]).thread_block()?;
    // Even a guardian that has been stopped must see the daemon go.
    prctl::set_pdeathsig(Signal::SIGCONT)?;
    // The kernel has named it "exe".
    prctl::set_name(c"plantwd")?;
    realtime::share_one_heap();
    crew::serve(Role::Guardian)?;
    match Vigil::open(socket, harden)?.keep() {
        End::Dismissed | End::LeftSafe => Ok(()),
        End::GaveUp => Err(io::Error::other(
            "the daemon has died, and a GPIO chip could not be written: \
             outputs may still be at run, so make the plant safe by other means",
        )),
    }
}

/// Gives what was refused.
fn harden(priority: u8) -> Vec<String> {
    // Its death is safe, so nothing but the plant's uptime hangs on this.
    let _ = std::fs::write("/proc/self/oom_score_adj", "-1000");
    punctuality::become_realtime("the guardian's", priority)
}
