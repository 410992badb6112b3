//! A task's side: sends heartbeats to whichever replicas watch it.

mod credentials;
pub mod key_file;
mod key_watch;
mod plant_key;
mod remote;

use std::fmt::Write;
use std::io;
use std::os::unix::net::UnixDatagram;
use std::path::PathBuf;

use arrayvec::ArrayString;

use crate::engine::Sign;
use crate::wire::Pulse;

pub use credentials::Credentials;
pub use key_watch::watch_key;
pub use plant_key::PlantKey;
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

    pub fn beat(&self, pulse: Pulse) -> io::Result<()> {
        let mut message = ArrayString::<64>::new();
        message.push_str(match pulse.sign {
            Sign::Alive => "WATCHDOG=1",
            Sign::Off => "STOPPING=1",
            Sign::Error => "WATCHDOG=trigger",
        });
        if let Some(phase) = pulse.phase {
            write!(message, "\nX_PLANTWD_PHASE={phase}").map_err(io::Error::other)?;
        }
        self.socket.send_to(message.as_bytes(), &self.path).map(drop)
    }
}
