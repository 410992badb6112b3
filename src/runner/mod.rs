//! Runs commands for the daemon, from a process of their own: no shell, a time limit, bounded output.
//!
//! A fork would make the daemon's locked pages fault again, so it starts one *runner* process and
//! sends it the jobs. One thread of the daemon, the dispatcher, queues them and replaces a runner
//! that dies or stops answering. Every job gets exactly one outcome, whatever the runner does.

mod channel;
mod dispatcher;
mod process;
mod service;
mod step;
#[cfg(test)]
mod tests;

use std::io;
use std::os::unix::net::UnixStream;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use nix::sys::eventfd::{EfdFlags, EventFd};
use serde::{Deserialize, Serialize};

use crate::sys::clock;
use crate::time::Time;
use dispatcher::Dispatcher;
use process::RunnerProcess;

pub use process::{SUBCOMMAND, main};

/// Enough that hung commands do not hold up the others, and too few to swamp a small machine.
const MAX_RUNNING: usize = 64;
const MAX_WAITING: usize = 1024;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Job {
    pub id: u64,
    /// Commands, run in turn. Only the last one's result and output count.
    pub steps: Vec<Vec<String>>,
    /// Added to the daemon's own.
    pub environment: Vec<(String, String)>,
    /// For all steps together, from when the job is submitted.
    pub limit: Duration,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Outcome {
    pub id: u64,
    /// In plain words, such as "exited with code 3".
    pub failure: Option<String>,
    /// The end of stdout and stderr. It may hold any character.
    pub output: String,
}

impl Outcome {
    fn failed(id: u64, failure: impl Into<String>) -> Outcome {
        Outcome { id, failure: Some(failure.into()), output: String::new() }
    }
}

/// Dropping it ends the runner and the commands that are still running.
pub struct Runner {
    shared: Arc<Shared>,
}

struct Shared {
    done: Box<dyn Fn(Outcome) + Send + Sync>,
    /// Wakes the dispatcher.
    bell: EventFd,
    /// Never held across anything that can block.
    desk: Mutex<Desk>,
}

#[derive(Default)]
struct Desk {
    /// Oldest first, each with the end of its time.
    waiting: Vec<(Job, Time)>,
    /// With the time until which it is shown.
    fault: Option<(String, Time)>,
    closed: bool,
}

impl Runner {
    /// `done` must not block. It is called from the dispatcher's thread, or from within
    /// [`Runner::submit`] if the queue is full.
    pub fn start(done: impl Fn(Outcome) + Send + Sync + 'static) -> io::Result<Runner> {
        Runner::start_with(RunnerProcess::launch, done)
    }

    /// `launch` has the socket served, until what it gives is dropped.
    fn start_with<P: 'static>(
        launch: impl FnMut(UnixStream) -> io::Result<P> + Send + 'static,
        done: impl Fn(Outcome) + Send + Sync + 'static,
    ) -> io::Result<Runner> {
        /// The stack is locked with the rest of the daemon.
        const STACK: usize = if cfg!(debug_assertions) { 512 << 10 } else { 128 << 10 };
        let bell = EventFd::from_flags(EfdFlags::EFD_CLOEXEC | EfdFlags::EFD_NONBLOCK)?;
        let shared = Arc::new(Shared { done: Box::new(done), bell, desk: Mutex::default() });
        let runner = Runner { shared: shared.clone() };
        let thread = std::thread::Builder::new().name("dispatcher".into()).stack_size(STACK);
        thread.spawn(move || Dispatcher::new(shared, Box::new(launch)).run())?;
        Ok(runner)
    }

    /// Never waits for the runner. It takes a lock and allocates, so it is not for the loop.
    pub fn submit(&self, job: Job) {
        let mut desk = self.shared.desk();
        if desk.waiting.len() >= MAX_WAITING {
            drop(desk);
            let failure = format!("could not be started: {MAX_WAITING} commands are waiting");
            return (self.shared.done)(Outcome::failed(job.id, failure));
        }
        let until = clock::now() + job.limit;
        desk.waiting.push((job, until));
        self.shared.ring();
    }

    /// Tells if the runner has had to be replaced lately, or cannot be started.
    pub fn fault(&self) -> Option<String> {
        let (fault, until) = self.shared.desk().fault.clone()?;
        (clock::now() < until).then_some(fault)
    }
}

impl Drop for Runner {
    fn drop(&mut self) {
        self.shared.desk().closed = true;
        self.shared.ring();
    }
}

impl Shared {
    fn desk(&self) -> MutexGuard<'_, Desk> {
        self.desk.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn ring(&self) {
        // Fails only if it is ringing already.
        let _ = self.bell.write(1);
    }
}
