//! The log. A reader of stderr that stalls costs lines, which are counted, and holds up nothing.

use std::io::{self, Write};
use std::sync::mpsc;
use std::time::Duration;

use env_logger::{Builder, Env, Target};

use super::lanes::worker;

const QUEUED_LINES: usize = 512;
/// How long the daemon's exit waits for its last lines.
const LAST_WORDS: Duration = Duration::from_millis(500);

enum Job {
    Line(Vec<u8>),
    Flush(mpsc::Sender<()>),
}

struct Queue {
    jobs: mpsc::SyncSender<Job>,
    dropped: u64,
}

impl Write for Queue {
    fn write(&mut self, line: &[u8]) -> io::Result<usize> {
        let mut text = match self.dropped {
            0 => Vec::new(),
            dropped => format!("warning: {dropped} lines were dropped, as nothing read the log\n")
                .into_bytes(),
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
        Builder::from_env(Env::new().filter_or("PLANTWD_LOG", "info"))
            .format(|line, record| match record.level() {
                log::Level::Error => writeln!(line, "error: {}", record.args()),
                log::Level::Warn => writeln!(line, "warning: {}", record.args()),
                _ => writeln!(line, "{}", record.args()),
            })
            .target(Target::Pipe(Box::new(Queue { jobs: jobs.clone(), dropped: 0 })))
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
