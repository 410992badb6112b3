//! Runs commands for the daemon, from a process of their own: no shell, a time limit, bounded output.
//!
//! The daemon's sandbox lets it start no program, so it sends the jobs to one *runner* process, which
//! runs those that it finds in the configuration.
//! One thread of the daemon, the dispatcher, queues them and replaces a runner
//! that dies or stops answering. Every job gets exactly one outcome, whatever the runner does.

mod accounts;
mod channel;
pub mod commands;
mod delegation;
mod deputy;
mod dispatcher;
pub mod keepsake;
mod permits;
mod process;
mod service;
#[cfg(test)]
mod tests;

use std::collections::BTreeMap;
use std::io;
use std::os::unix::net::UnixStream;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError, mpsc};
use std::time::Duration;

use nix::sys::eventfd::{EfdFlags, EventFd};
use serde::{Deserialize, Serialize};

use crate::crew::Crew;
use crate::plan::Command;
use crate::sys::clock;
use crate::time::{Pretty, Time};
use dispatcher::Dispatcher;
use process::RunnerProcess;

pub use accounts::{Accounts, LOOK_UP, group_number, look_up, user_name};
pub use deputy::{DEPUTY, deputise};
pub use process::main;

/// Enough that hung commands do not hold up the others, and too few to swamp a small machine.
const MAX_RUNNING: usize = 64;
const MAX_WAITING: usize = 1024;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Job {
    /// Counted from the bottom: those from the top down are the runner's own.
    pub id: u64,
    /// Commands, run in turn. Only the last one's result and output count.
    pub steps: Vec<Vec<String>>,
    /// Added to what the daemon was started with. Each name begins with `PLANTWD_`.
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
    pub accounts: Accounts,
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
    /// Why the runner could not load the configuration when it last tried.
    unloaded: Option<String>,
    /// How often the runner has been told to read the configuration.
    loads: u64,
    /// Those who wait for an outcome themselves, by their job's id.
    askers: BTreeMap<u64, mpsc::Sender<Outcome>>,
    questions: u64,
    closed: bool,
}

impl Runner {
    /// `done` must not block. It is called from the dispatcher's thread, or from within
    /// [`Runner::submit`] if the queue is full.
    pub fn start(crew: Crew, done: impl Fn(Outcome) + Send + Sync + 'static) -> io::Result<Runner> {
        Runner::start_with(move |socket| RunnerProcess::launch(&crew, socket), done)
    }

    /// `launch` has the socket served, until what it gives is dropped.
    fn start_with<P: Send + 'static>(
        launch: impl FnMut(UnixStream) -> io::Result<P> + Send + 'static,
        done: impl Fn(Outcome) + Send + Sync + 'static,
    ) -> io::Result<Runner> {
        /// The stack is locked with the rest of the daemon.
        const STACK: usize = if cfg!(debug_assertions) { 512 << 10 } else { 128 << 10 };
        let bell = EventFd::from_flags(EfdFlags::EFD_CLOEXEC | EfdFlags::EFD_NONBLOCK)?;
        let shared = Arc::new(Shared { done: Box::new(done), bell, desk: Mutex::default() });
        let runner = Runner { accounts: Accounts::new(shared.clone()), shared: shared.clone() };
        let thread = std::thread::Builder::new().name("dispatcher".into()).stack_size(STACK);
        let dispatcher = Dispatcher::new(shared, Box::new(launch));
        thread.spawn(move || dispatcher.run())?;
        Ok(runner)
    }

    /// Never waits for the runner. It takes a lock and allocates, so it is not for the loop.
    pub fn submit(&self, job: Job) {
        self.shared.submit(job);
    }

    /// Has the runner read the configuration now, while that is still what the daemon has read.
    pub fn load(&self) {
        self.shared.desk().loads += 1;
        self.shared.ring();
    }

    /// Tells if the runner has had to be replaced lately, or cannot be started.
    pub fn fault(&self) -> Option<String> {
        let (fault, until) = self.shared.desk().fault.clone()?;
        (clock::now() < until).then_some(fault)
    }

    /// Names the configuration and its mistake, if the runner could not load it.
    pub fn unloaded(&self) -> Option<String> {
        self.shared.desk().unloaded.clone()
    }
}

impl Drop for Runner {
    fn drop(&mut self) {
        self.shared.desk().closed = true;
        self.shared.ring();
    }
}

impl Shared {
    fn submit(&self, job: Job) {
        let mut desk = self.desk();
        if desk.waiting.len() >= MAX_WAITING {
            drop(desk);
            let failure = format!("could not be started: {MAX_WAITING} commands are waiting");
            return self.finish(Outcome::failed(job.id, failure));
        }
        let until = clock::now() + job.limit;
        desk.waiting.push((job, until));
        self.ring();
    }

    /// Gives the command's output or its failure, and waits no longer than `limit` for either.
    fn run_and_wait(&self, command: Command, limit: Duration) -> Result<String, String> {
        let (asker, answer) = mpsc::channel();
        let mut desk = self.desk();
        desk.questions += 1;
        let id = u64::MAX - desk.questions;
        desk.askers.insert(id, asker);
        drop(desk);
        self.submit(Job { id, steps: vec![command], environment: Vec::new(), limit });
        let late = |_| format!("the command runner did not answer within {}", Pretty(limit));
        let Outcome { failure, output, .. } = answer.recv_timeout(limit).map_err(late)?;
        failure.map_or(Ok(output), Err)
    }

    fn finish(&self, outcome: Outcome) {
        let asker = self.desk().askers.remove(&outcome.id);
        match asker {
            // One who has stopped waiting needs no answer.
            Some(asker) => drop(asker.send(outcome)),
            None => (self.done)(outcome),
        }
    }

    fn desk(&self) -> MutexGuard<'_, Desk> {
        self.desk.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn ring(&self) {
        // Fails only if it is ringing already.
        let _ = self.bell.write(1);
    }
}
