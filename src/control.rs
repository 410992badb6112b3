//! The control socket's protocol: one line of JSON each way, and then the daemon hangs up.

use std::io::{self, Read, Write};
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::time::Duration;

use serde::{Deserialize, Serialize};
use socket2::{Domain, SockAddr, Socket, Type};

use crate::id::{NodeId, Remark};
use crate::report::{History, Status};

/// A live daemon answers in a millisecond; this is for a machine under great load.
const PATIENCE: Duration = Duration::from_secs(5);

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(tag = "command", rename_all = "snake_case")]
pub enum Request {
    Status,
    /// The stored state, and the events with a greater number than this.
    History {
        after: u64,
    },
    Trip {
        reason: Remark,
    },
    Reset {
        alone: bool,
    },
}

impl Request {
    pub fn only_reads(&self) -> bool {
        matches!(self, Request::Status | Request::History { .. })
    }
}

#[derive(Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Response {
    Status(Box<Status>),
    History(Box<History>),
    Tripped,
    /// Whether the plant's latch was cleared, and which nodes' own.
    Reset {
        plant: bool,
        nodes: Vec<NodeId>,
    },
    Refused(String),
}

#[derive(Debug, thiserror::Error)]
pub enum CallError {
    #[error("no daemon is running: nothing listens on {}", .0.display())]
    Absent(PathBuf),
    #[error("the daemon on {} does not answer: it may be frozen", .0.display())]
    Silent(PathBuf),
    #[error("cannot talk to the daemon on {}: {}", .0.display(), .1)]
    Broken(PathBuf, io::Error),
}

pub fn call(socket: &Path, request: &Request) -> Result<Response, CallError> {
    exchange(socket, request).map_err(|error| match error.kind() {
        io::ErrorKind::NotFound | io::ErrorKind::ConnectionRefused => {
            CallError::Absent(socket.into())
        }
        io::ErrorKind::WouldBlock => CallError::Silent(socket.into()),
        _ => CallError::Broken(socket.into(), error),
    })
}

fn exchange(path: &Path, request: &Request) -> io::Result<Response> {
    let socket = Socket::new(Domain::UNIX, Type::STREAM, None)?;
    // Connecting waits too, once a frozen daemon's backlog is full.
    socket.set_write_timeout(Some(PATIENCE))?;
    socket.set_read_timeout(Some(PATIENCE))?;
    socket.connect(&SockAddr::unix(path)?)?;
    let mut stream = UnixStream::from(socket);
    let mut line = serde_json::to_vec(request)?;
    line.push(b'\n');
    stream.write_all(&line)?;
    line.clear();
    stream.read_to_end(&mut line)?;
    Ok(serde_json::from_slice(&line)?)
}
