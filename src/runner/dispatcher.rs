//! The daemon's side: hands jobs to the runner, and answers for it when it cannot.
//!
//! A job is either waiting on the desk or in `running`, and leaves with its one outcome. A job that
//! a lost runner had been given is never tried again, since its command may have had its effect.

use std::collections::BTreeMap;
use std::io;
use std::os::fd::AsFd;
use std::os::unix::net::UnixStream;
use std::sync::Arc;
use std::time::Duration;

use nix::poll::{PollFd, PollFlags};
use nix::sys::signal::{Signal, killpg};
use nix::unistd::Pid;

use super::channel::{Channel, Order, Report, wait};
use super::{Desk, Job, MAX_RUNNING, Outcome, Shared};
use crate::sys::clock;
use crate::time::{Pretty, Time};

/// A runner this late with an outcome is taken for frozen. It is not real-time, and may be starved.
const PATIENCE: Duration = Duration::from_secs(3);
/// Between launches, so that a runner which dies at once does not take a whole processor.
const PAUSE: Duration = Duration::from_millis(250);
/// Long enough for monitoring that looks every few minutes.
const FAULT_SHOWN: Duration = Duration::from_secs(600);

type Launch<P> = Box<dyn FnMut(UnixStream) -> io::Result<P> + Send>;

pub struct Dispatcher<P> {
    shared: Arc<Shared>,
    launch: Launch<P>,
    next_launch: Time,
    /// In this order, so that the runner sees its socket close before it is waited for.
    runner: Option<(Channel, P)>,
    /// By ticket, which stands in for the id since callers may repeat theirs.
    running: BTreeMap<u64, Running>,
    tickets: u64,
    /// How many of the desk's loads this runner has been told of.
    loads: u64,
}

struct Running {
    id: u64,
    overdue: Time,
    group: Option<Pid>,
}

impl<P> Dispatcher<P> {
    /// Launches the first runner before it returns.
    pub fn new(shared: Arc<Shared>, launch: Launch<P>) -> Self {
        let running = BTreeMap::new();
        let mut dispatcher = Dispatcher {
            shared,
            launch,
            next_launch: Time::ZERO,
            runner: None,
            running,
            tickets: 0,
            loads: 0,
        };
        dispatcher.relaunch(clock::now());
        dispatcher
    }

    pub fn run(mut self) {
        while !self.shared.desk().closed {
            // Read first, so that a daemon which was itself held up does not blame the runner.
            let now = clock::now();
            if let Err(fate) = self.listen(now) {
                let fault = format!("the command runner {fate}, and was restarted");
                self.shared.desk().fault = Some((fault, now + FAULT_SHOWN));
                self.abandon(&format!("the command runner {fate}"));
            }
            if self.runner.is_none() && now >= self.next_launch {
                self.relaunch(now);
            }
            self.refuse(now, |job| {
                format!("could not be started: its turn did not come in {}", Pretty(job.limit))
            });
            self.dispatch();
            self.sleep();
        }
        self.abandon("was killed, since the daemon is stopping");
        self.refuse(Time::NEVER, |_| "could not be started: the daemon is stopping".into());
    }

    /// The error is what has become of the runner.
    fn listen(&mut self, now: Time) -> Result<(), &'static str> {
        let Some((channel, _)) = &mut self.runner else { return Ok(()) };
        for report in channel.exchange().ok_or("died")? {
            match report {
                Report::Began { id, group } => {
                    self.running.entry(id).and_modify(|job| job.group = Some(Pid::from_raw(group)));
                }
                Report::Unloaded(problem) => self.shared.desk().unloaded = problem,
                Report::Ended(outcome) => {
                    if let Some(Running { id, .. }) = self.running.remove(&outcome.id) {
                        self.shared.finish(Outcome { id, ..outcome });
                    }
                }
            }
        }
        let late = self.running.values().any(|job| job.overdue <= now);
        if late { Err("stopped answering") } else { Ok(()) }
    }

    /// Ends the runner and its commands, which nothing would hold to their limits any more.
    fn abandon(&mut self, failure: &str) {
        for group in self.running.values().filter_map(|job| job.group) {
            let _ = killpg(group, Signal::SIGKILL);
        }
        self.runner = None;
        for job in std::mem::take(&mut self.running).into_values() {
            self.shared.finish(Outcome::failed(job.id, failure));
        }
    }

    fn relaunch(&mut self, now: Time) {
        self.next_launch = now + PAUSE;
        let launched = UnixStream::pair()
            .and_then(|(ours, theirs)| Ok((Channel::new(ours)?, (self.launch)(theirs)?)));
        match launched {
            Ok(runner) => {
                (self.runner, self.loads) = (Some(runner), 0);
                self.shared.desk().unloaded = None;
                self.shared.desk().fault.take_if(|(_, until)| *until == Time::NEVER);
            }
            Err(error) => {
                let fault = format!("the command runner cannot be started: {error}");
                self.shared.desk().fault = Some((fault.clone(), Time::NEVER));
                self.refuse(Time::NEVER, |_| fault.clone());
            }
        }
    }

    /// Fails the waiting jobs whose time ends by `horizon`.
    fn refuse(&self, horizon: Time, failure: impl Fn(&Job) -> String) {
        let refused: Vec<_> =
            self.shared.desk().waiting.extract_if(.., |(_, until)| *until <= horizon).collect();
        for (job, _) in refused {
            self.shared.finish(Outcome::failed(job.id, failure(&job)));
        }
    }

    fn dispatch(&mut self) {
        let Some((channel, _)) = &mut self.runner else { return };
        let (loads, due): (_, Vec<_>) = {
            let Desk { waiting, loads, .. } = &mut *self.shared.desk();
            (*loads, waiting.drain(..waiting.len().min(MAX_RUNNING - self.running.len())).collect())
        };
        if std::mem::replace(&mut self.loads, loads) != loads {
            channel.send(&Order::Load { edition: loads });
        }
        for (job, until) in due {
            self.tickets += 1;
            let running = Running { id: job.id, overdue: until + PATIENCE, group: None };
            self.running.insert(self.tickets, running);
            channel.send(&Order::Run { job: Job { id: self.tickets, ..job }, until: until.0 });
        }
    }

    fn sleep(&self) {
        let expiry = self.shared.desk().waiting.iter().map(|&(_, until)| until).min();
        let launch = self.runner.is_none().then_some(self.next_launch);
        let until = self.running.values().map(|job| job.overdue).chain(expiry).chain(launch).min();
        let mut interests = vec![PollFd::new(self.shared.bell.as_fd(), PollFlags::POLLIN)];
        interests.extend(self.runner.iter().map(|(channel, _)| channel.interest()));
        wait(&mut interests, until.unwrap_or(Time::NEVER));
        // Fails if it has not rung.
        let _ = self.shared.bell.read();
    }
}
