//! One replica in the backbone: a timer if it is this node's, a copy if it is a peer's.

use std::time::Duration;

use super::expiry::{Expiry, Stamp};
use super::message::{Beat, Report};
use super::phase::Phase;
use crate::plan::Task;
use crate::time::Time;

#[derive(Clone, Copy, Debug)]
pub struct Replica {
    pub phase: Phase,
    /// The last one that counts. It is open exactly while the phase is expired.
    pub expiry: Option<Expiry>,
    /// The number of the last expiry, whether or not it still counts.
    pub misses: u32,
    /// When its deadline passes or, for a peer's replica, when it is lost.
    pub due: Time,
    /// The last beat that it heard.
    pub last: Option<Beat>,
    /// A peer's replica has been reported without a break since then.
    reported_since: Option<Time>,
    /// It has had its one extension for a task to prove itself.
    extended: bool,
}

impl Replica {
    pub fn new(phase: Phase, due: Time) -> Replica {
        Replica {
            phase,
            expiry: None,
            misses: 0,
            due,
            last: None,
            reported_since: None,
            extended: false,
        }
    }

    /// The deadline has passed.
    pub fn expire(&mut self, task: &Task) {
        let last = self.last.and_then(|beat| beat.stamp);
        self.open(self.due, last.map(|stamp| Stamp { at: stamp.at + task.deadline, ..stamp }));
    }

    fn open(&mut self, start: Time, stamp: Option<Stamp>) {
        self.misses = self.misses.saturating_add(1);
        self.expiry = Some(Expiry { number: self.misses, start, stamp, length: None });
        (self.phase, self.due) = (Phase::Expired, Time::NEVER);
    }

    /// Only the time at which the beat arrived decides whether it was late (S2).
    pub fn hear(&mut self, task: &Task, heard: Time, beat: Beat) {
        if heard > self.due {
            self.expire(task);
        }
        self.last = Some(beat);
        if beat.signs_off && !task.optional {
            if self.phase != Phase::Expired {
                self.open(heard, beat.stamp);
            }
            return;
        }
        if let Some(expiry) = self.expiry.as_mut().filter(|expiry| expiry.is_open()) {
            expiry.end(heard, beat.stamp);
        }
        (self.phase, self.due) = match beat.signs_off {
            true => (Phase::Off, Time::NEVER),
            false => (Phase::Ok, heard + task.deadline),
        };
    }

    /// The task was seen but has yet to prove that it is no recording, which can take until its
    /// next beat. A recording gains nothing by this but one deadline, once, on a replica that has
    /// never voted.
    pub fn await_proof(&mut self, task: &Task, seen: Time) {
        if self.phase == Phase::Waiting && !self.extended && seen <= self.due {
            self.extended = true;
            self.due = self.due.max(seen + task.deadline);
        }
    }

    /// A replica that has never heard its optional task learns from the others whether to expect it.
    pub fn follow(&mut self, task: &Task, now: Time, sibling: Phase) {
        match (self.last, self.phase, sibling) {
            (None, Phase::Off, Phase::Ok | Phase::Expired) => {
                (self.phase, self.due) = (Phase::Waiting, now + task.deadline);
            }
            (None, Phase::Waiting, Phase::Off) => {
                (self.phase, self.due) = (Phase::Off, Time::NEVER)
            }
            _ => {}
        }
    }

    /// Copies a peer's report.
    ///
    /// What a replica saw while it was out of reach was its own node's to act on, and must not trip
    /// the plant when it returns. So an expiry from before then is dropped if it has ended, and
    /// leaves the replica lost if it is open, until there has been ample time to hear the task.
    pub fn copy(&mut self, task: &Task, heard: Time, report: &Report, terms: Terms) {
        let since = *self.reported_since.get_or_insert(heard);
        self.due = heard + terms.lost_after;
        if report.phase == Phase::Waiting && self.phase == Phase::Lost && terms.node_runs {
            // Or a daemon that starts over and over would hold off a vote for ever.
            return;
        }
        let settled = heard >= since + task.deadline * 2 + terms.lost_after;
        (self.phase, self.expiry) = match report.expiry {
            None => (report.phase, None),
            Some(known) if known.number == self.misses => {
                (report.phase, self.expiry.map(|_| known))
            }
            Some(new) if new.start >= since || (new.is_open() && settled) => {
                (report.phase, Some(new))
            }
            Some(old) if old.is_open() => {
                (self.phase, self.expiry) = (Phase::Lost, None);
                return;
            }
            Some(_) => (report.phase, None),
        };
        self.misses = report.expiry.map_or(self.misses, |expiry| expiry.number);
    }

    pub fn lose(&mut self) {
        *self = Replica::new(Phase::Lost, Time::NEVER);
    }
}

/// How this node takes its peers' reports.
#[derive(Clone, Copy, Debug)]
pub struct Terms {
    pub lost_after: Duration,
    pub node_runs: bool,
}
