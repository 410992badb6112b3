//! What the runner agrees to run. It is outside the sandbox, so it takes no command on the daemon's
//! word: it must find it in the configuration itself.
//!
//! The file is read on a thread of its own, so that a dead disk delays no command that is known.

use std::collections::BTreeSet;
use std::path::PathBuf;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use super::{Job, accounts, commands};
use crate::config;
use crate::daemon::Parting;
use crate::plan::Command;
use crate::probe::Probes;
use crate::source::Quoted;
use crate::sys::{realtime, residence};

pub trait Judge {
    /// Reads the configuration anew, and keeps what it knew if that fails.
    fn load(&self);
    /// Called once for each job, before [`Judge::verdict`].
    fn consider(&self, job: &Job);
    /// Gives nothing while the answer may be in a file that is being read.
    /// It may fill in what only the runner knows.
    fn verdict(&self, job: &mut Job) -> Option<Result<(), String>>;
    /// Whether a job that has been allowed is for the deputy, where there is one.
    fn is_for_systemd(&self, job: &Job) -> bool;
}

#[derive(Clone)]
pub struct Permits {
    config: PathBuf,
    known: Arc<Mutex<Known>>,
    /// They follow each reading.
    probes: Probes,
}

#[derive(Default)]
struct Known {
    jobs: BTreeSet<Vec<Command>>,
    /// Those of them that are for systemd.
    privileged: BTreeSet<Vec<Command>>,
    /// Of the last reading, if there has been one.
    outcome: Option<Result<(), String>>,
    is_reading: bool,
    /// The file may have changed since the reading in hand began.
    is_due: bool,
}

impl Permits {
    pub fn new(config: PathBuf, probes: Probes) -> Permits {
        Permits { config, known: Arc::default(), probes }
    }

    fn known(&self) -> MutexGuard<'_, Known> {
        self.known.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn read_while_due(&self) {
        while self.takes_a_turn() {
            let outcome = config::load(&self.config).map(|loaded| {
                self.probes.follow(&loaded.plan, &self.config);
                let jobs = (commands::all(&loaded.plan), commands::for_systemd(&loaded.plan));
                let known = &mut *self.known();
                (known.jobs, known.privileged) = jobs;
            });
            self.known().outcome = Some(outcome.map_err(|report| report.in_brief().0));
            realtime::release_free_heap();
            residence::shed_cold_code();
        }
    }

    fn takes_a_turn(&self) -> bool {
        let mut known = self.known();
        known.is_reading = std::mem::take(&mut known.is_due);
        known.is_reading
    }
}

impl Known {
    fn allows(&self, job: &Job) -> bool {
        self.jobs.contains(&job.steps)
            || Parting::is_question(&job.steps)
            || matches!(&job.steps[..], [only] if accounts::is_look_up(only))
    }
}

impl Judge for Permits {
    fn load(&self) {
        let (mut known, permits) = (self.known(), self.clone());
        known.is_due = true;
        if !known.is_reading {
            match std::thread::Builder::new().spawn(move || permits.read_while_due()) {
                Ok(_) => known.is_reading = true,
                Err(error) => known.outcome = Some(Err(error.to_string())),
            }
        }
    }

    fn consider(&self, job: &Job) {
        let known = self.known();
        if !known.allows(job) && !known.is_reading && known.outcome != Some(Ok(())) {
            drop(known);
            self.load();
        }
    }

    fn verdict(&self, job: &mut Job) -> Option<Result<(), String>> {
        // Any other variable, such as PATH or LD_PRELOAD, could make a command into another.
        let is_foreign = |name: &&String| !name.starts_with("PLANTWD_") || name.contains('=');
        if let Some(name) = job.environment.iter().map(|(name, _)| name).find(is_foreign) {
            return Some(Err(format!("the daemon may not set the variable {}", Quoted(name))));
        }
        let (known, file) = (self.known(), self.config.display());
        match &known.outcome {
            _ if known.allows(job) => Some(self.probes.complete(job)),
            _ if known.is_reading => None,
            Some(Err(problem)) => Some(Err(format!(
                "the command runner cannot load {file} ({problem}): mend it and run `plantwd reload`"
            ))),
            _ => Some(Err(format!(
                "the command runner does not find it in {file}: run `plantwd reload` if that has changed"
            ))),
        }
    }

    fn is_for_systemd(&self, job: &Job) -> bool {
        self.known().privileged.contains(&job.steps) || Parting::is_question(&job.steps)
    }
}
