//! The log. A reader of stderr that stalls costs lines, which are counted, and holds up nothing.
//! In systemd's journal each line has its priority.

use std::io::{self, Write};
use std::sync::mpsc;
use std::time::Duration;

use env_logger::{Builder, Env, Target};
use log::Level;
use nix::sys::stat::fstat;

use super::worker::worker;
use crate::source::escape;

const QUEUED_LINES: usize = 512;
/// How long the daemon's exit waits for its last lines.
const LAST_WORDS: Duration = Duration::from_millis(500);

/// How a line of stderr begins.
#[derive(Clone, Copy)]
pub struct Priorities {
    is_journal: bool,
}

impl Priorities {
    /// The variable is inherited by programs whose stderr leads elsewhere, so it must name this one.
    pub fn of_stderr() -> Priorities {
        let stream = fstat(io::stderr()).ok().map(|it| format!("{}:{}", it.st_dev, it.st_ino));
        Priorities {
            is_journal: stream.is_some() && stream == std::env::var("JOURNAL_STREAM").ok(),
        }
    }

    /// As sd-daemon(3) has them.
    pub fn prefix(self, level: Level) -> &'static str {
        match level {
            _ if !self.is_journal => "",
            Level::Error => "<3>",
            Level::Warn => "<4>",
            Level::Info => "<6>",
            Level::Debug | Level::Trace => "<7>",
        }
    }

    fn line(self, level: Level, message: &str) -> String {
        let word = match level {
            Level::Error => "error: ",
            Level::Warn => "warning: ",
            _ => "",
        };
        format!("{}{word}{}\n", self.prefix(level), escape(message))
    }
}

enum Job {
    Line(Vec<u8>),
    Flush(mpsc::Sender<()>),
}

struct Queue {
    jobs: mpsc::SyncSender<Job>,
    dropped: u64,
    priorities: Priorities,
}

impl Write for Queue {
    fn write(&mut self, line: &[u8]) -> io::Result<usize> {
        let mut text = match self.dropped {
            0 => Vec::new(),
            dropped => {
                let message = format!("{dropped} lines were dropped, as nothing read the log");
                self.priorities.line(Level::Warn, &message).into_bytes()
            }
        };
        text.extend_from_slice(line);
        self.dropped =
            if self.jobs.try_send(Job::Line(text)).is_ok() { 0 } else { self.dropped + 1 };
        Ok(line.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// Dropping this gives the queued lines a moment to be written.
pub struct Logger(mpsc::SyncSender<Job>);

impl Logger {
    pub fn start() -> io::Result<Logger> {
        let (jobs, queue) = mpsc::sync_channel(QUEUED_LINES);
        worker("logger", move || {
            for job in queue {
                match job {
                    // A closed stderr has nowhere to be reported.
                    Job::Line(line) => drop(io::stderr().write_all(&line)),
                    Job::Flush(done) => drop(done),
                }
            }
        })?;
        let priorities = Priorities::of_stderr();
        Builder::from_env(Env::new().filter_or("PLANTWD_LOG", "info"))
            .format(move |line, record| {
                line.write_all(
                    priorities.line(record.level(), &record.args().to_string()).as_bytes(),
                )
            })
            .target(Target::Pipe(Box::new(Queue { jobs: jobs.clone(), dropped: 0, priorities })))
            .try_init()
            .map_err(|error| io::Error::other(error.to_string()))?;
        Ok(Logger(jobs))
    }
}

impl Drop for Logger {
    fn drop(&mut self) {
        let (done, written) = mpsc::channel();
        if self.0.try_send(Job::Flush(done)).is_ok() {
            let _ = written.recv_timeout(LAST_WORDS);
        }
    }
}
