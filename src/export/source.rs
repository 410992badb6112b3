//! The daemon's status, asked for when a client wants it and never waited for.
//!
//! An answer counts only if it came within [`PATIENCE`], and is served for [`KEPT`] after that. So
//! no reading is more than a second old, and the daemon is asked at most four times a second
//! however many the clients are. A frozen daemon is left with one question, not a heap of them.

use std::cell::OnceCell;
use std::io::{self, ErrorKind, Read, Write};
use std::os::fd::AsFd;
use std::path::PathBuf;
use std::time::Duration;

use mio::net::UnixStream;
use nix::poll::{PollFd, PollFlags};

use super::metrics;
use super::registers::Map;
use crate::control::{Request, Response};
use crate::report::Status;
use crate::time::Time;

/// Less than the second for which Modbus masters commonly wait.
pub const PATIENCE: Duration = Duration::from_millis(750);
pub const KEPT: Duration = Duration::from_millis(250);

pub struct Source {
    socket: PathBuf,
    /// The same socket from the working directory. That was entered before any right was given up,
    /// and so leads there even beneath a private directory, such as root's home.
    shortcut: Option<PathBuf>,
    map: Map,
    question: Option<Question>,
    /// With the time until which it is served.
    reading: Option<(Reading, Time)>,
    readings: u16,
}

struct Question {
    stream: UnixStream,
    overdue: Time,
    answer: Vec<u8>,
}

/// Each form of it is made once, when it is first wanted.
struct Reading {
    /// Or why there is none.
    status: Result<Box<Status>, String>,
    page: OnceCell<String>,
    registers: OnceCell<Vec<u16>>,
}

impl Source {
    pub fn new(socket: PathBuf, map: Map) -> Source {
        Source { socket, shortcut: None, map, question: None, reading: None, readings: 0 }
    }

    /// Makes the socket's directory, if it exists, the working directory of the process.
    pub fn enter_directory(&mut self) {
        let entered = self.socket.parent().is_some_and(|it| std::env::set_current_dir(it).is_ok());
        self.shortcut = self.socket.file_name().filter(|_| entered).map(PathBuf::from);
    }

    pub fn is_forbidden(&self) -> bool {
        self.connect().is_err_and(|error| error.kind() == ErrorKind::PermissionDenied)
    }

    /// Nothing means that the daemon is being asked: come again when it answers, or at [`Self::due`].
    pub fn page(&mut self, now: Time) -> Option<&str> {
        self.refresh(now);
        let (Reading { status, page, .. }, _) = self.reading.as_ref()?;
        Some(page.get_or_init(|| metrics::page(status.as_deref().map_err(String::as_str))))
    }

    /// Likewise.
    pub fn registers(&mut self, now: Time) -> Option<&[u16]> {
        self.refresh(now);
        let (Reading { status, registers, .. }, _) = self.reading.as_ref()?;
        Some(registers.get_or_init(|| self.map.fill(status.as_deref().ok(), self.readings)))
    }

    /// When a client that was given nothing will be given something, at the latest.
    pub fn due(&self) -> Time {
        match (&self.reading, &self.question) {
            (None, Some(question)) => question.overdue,
            _ => Time::ZERO,
        }
    }

    pub fn interest(&self) -> Option<PollFd<'_>> {
        Some(PollFd::new(self.question.as_ref()?.stream.as_fd(), PollFlags::POLLIN))
    }

    /// Takes what the daemon has said so far.
    pub fn receive(&mut self, now: Time) {
        let Some(mut question) = self.question.take() else { return };
        match question.stream.read_to_end(&mut question.answer) {
            Err(error) if error.kind() == ErrorKind::WouldBlock => self.question = Some(question),
            // There is no telling how old that answer is, but the daemon is worth asking again.
            _ if now >= question.overdue => {}
            _ => self.keep(understand(&question.answer), now),
        }
    }

    fn refresh(&mut self, now: Time) {
        self.reading.take_if(|(_, until)| now >= *until);
        match &self.question {
            _ if self.reading.is_some() => {}
            Some(question) if now < question.overdue => {}
            Some(_) => self.keep(Err("the daemon does not answer: it may be frozen".into()), now),
            None => match self.ask(now) {
                Ok(question) => self.question = Some(question),
                Err(error) => self.keep(Err(format!("{}: {error}", self.socket.display())), now),
            },
        }
    }

    fn keep(&mut self, status: Result<Box<Status>, String>, now: Time) {
        self.readings = self.readings.wrapping_add(1);
        let reading = Reading { status, page: OnceCell::new(), registers: OnceCell::new() };
        self.reading = Some((reading, now + KEPT));
    }

    fn ask(&self, now: Time) -> io::Result<Question> {
        let mut stream = self.connect()?;
        stream.write_all((serde_json::to_string(&Request::Status)? + "\n").as_bytes())?;
        Ok(Question { stream, overdue: now + PATIENCE, answer: Vec::new() })
    }

    fn connect(&self) -> io::Result<UnixStream> {
        UnixStream::connect(&self.socket).or_else(|error| match self.shortcut.as_deref() {
            Some(path) if error.kind() == ErrorKind::PermissionDenied => UnixStream::connect(path),
            _ => Err(error),
        })
    }
}

fn understand(answer: &[u8]) -> Result<Box<Status>, String> {
    match serde_json::from_slice(answer) {
        Ok(Response::Status(status)) => Ok(status),
        Ok(Response::Refused(why)) => Err(why),
        _ if !answer.ends_with(b"\n") => Err("the daemon hung up".into()),
        _ => Err("the daemon's answer is of another version: restart `plantwd export`".into()),
    }
}
