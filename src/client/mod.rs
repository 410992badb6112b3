//! A task's side: sends heartbeats to whichever replicas watch it.

mod credentials;
pub mod key_file;
mod remote;

use std::io;
use std::os::unix::net::UnixDatagram;
use std::path::PathBuf;

pub use credentials::Credentials;
pub use remote::Remote;

/// Beats for a task whose replicas are all on its own node, in the sd_notify protocol.
pub struct Local {
    socket: UnixDatagram,
    /// Given with each beat, so that a restarted daemon is found.
    path: PathBuf,
}

impl Local {
    pub fn new(path: PathBuf) -> io::Result<Local> {
        let socket = UnixDatagram::unbound()?;
        socket.set_nonblocking(true)?;
        Ok(Local { socket, path })
    }

    pub fn beat(&self, signs_off: bool) -> io::Result<()> {
        let message: &[u8] = if signs_off { b"STOPPING=1" } else { b"WATCHDOG=1" };
        self.socket.send_to(message, &self.path).map(drop)
    }
}
