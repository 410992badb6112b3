//! What the daemon and the runner say to each other: lines of JSON on a socket that never blocks.
//!
//! Both ends are the same binary, so the format needs no version. The limit on running jobs bounds
//! the buffers.

use std::io::{self, ErrorKind, Read, Write};
use std::os::fd::AsFd;
use std::os::unix::net::UnixStream;

use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::{Job, Outcome};
use crate::sys::clock;
use crate::time::Time;

#[derive(Serialize, Deserialize)]
pub enum Order {
    Run {
        job: Job,
        /// A [`Time`], so that a runner which was held up starts nothing whose time has passed.
        until: u64,
    },
    /// The daemon has taken up the configuration as it is now. Its editions count from 1.
    Load { edition: u64 },
}

#[derive(Serialize, Deserialize)]
pub enum Report {
    /// The process group to kill, should the runner die before the job ends.
    Began {
        id: u64,
        group: i32,
    },
    Ended(Outcome),
    /// Why the configuration could not be loaded, or that this is no longer so.
    Unloaded(Option<String>),
}

pub struct Channel {
    socket: UnixStream,
    unsent: Vec<u8>,
    unread: Vec<u8>,
}

impl Channel {
    pub fn new(socket: UnixStream) -> io::Result<Channel> {
        socket.set_nonblocking(true)?;
        Ok(Channel { socket, unsent: Vec::new(), unread: Vec::new() })
    }

    /// What the socket does not take now goes with a later [`Channel::exchange`].
    pub fn send(&mut self, message: &impl Serialize) {
        serde_json::to_writer(&mut self.unsent, message).expect("a message is plain data");
        self.unsent.push(b'\n');
        self.flush();
    }

    fn flush(&mut self) {
        // A full socket is tried again, and a closed one shows when it is read.
        if let Ok(length) = self.socket.write(&self.unsent) {
            self.unsent.drain(..length);
        }
    }

    /// Gives the messages that have come, or nothing once the other end has gone and all that it
    /// said has been given.
    pub fn exchange<T: DeserializeOwned>(&mut self) -> Option<Vec<T>> {
        if !self.unsent.is_empty() {
            self.flush();
        }
        let read = self.socket.read_to_end(&mut self.unread);
        let open = read.is_err_and(|error| error.kind() == ErrorKind::WouldBlock);
        let Some(end) = self.unread.iter().rposition(|&byte| byte == b'\n') else {
            return open.then(Vec::new);
        };
        let lines: Vec<u8> = self.unread.drain(..=end).collect();
        serde_json::Deserializer::from_slice(&lines).into_iter().map(Result::ok).collect()
    }

    pub fn interest(&self) -> PollFd<'_> {
        let room = if self.unsent.is_empty() { PollFlags::empty() } else { PollFlags::POLLOUT };
        PollFd::new(self.socket.as_fd(), PollFlags::POLLIN | room)
    }
}

/// May return early, so callers look for themselves at what has happened.
pub fn wait(interests: &mut [PollFd<'_>], until: Time) {
    let milliseconds = (until - clock::now()).as_micros().div_ceil(1000);
    let _ = poll(interests, PollTimeout::try_from(milliseconds).unwrap_or(PollTimeout::MAX));
}
