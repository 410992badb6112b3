//! The lines of one port, and when they are written and read.
//!
//! A move is ordered at once. All else (pulses, samples, writing a level again) waits until the port
//! has answered, so a slow chip is never asked for more than it can do.

use std::time::Duration;

use nix::errno::Errno;

use super::driven::{Driven, Purpose};
use super::driver::{Driver, Report};
use super::findings::OutputFault;
use super::port::Levels;
use super::wire::{Mode, Wire};
use crate::time::Time;

/// Restores a level that noise has changed, and finds a chip that has gone.
const REASSERT_EVERY: Duration = Duration::from_secs(1);
/// Polling works on every chip, and edge events only on those that have an interrupt.
const SAMPLE_EVERY: Duration = Duration::from_millis(10);

pub struct Bank {
    driver: Driver,
    pub lines: Vec<Driven>,
    /// How long the port may take to answer.
    patience: Duration,
    unanswered: Option<Unanswered>,
    next_reassert: Time,
    /// Never, if no line is an input.
    next_sample: Time,
    /// The latest that has not been taken.
    pub sample: Option<Sample>,
}

#[derive(Clone, Copy)]
pub struct Sample {
    /// The lines were read no earlier.
    pub at: Time,
    pub levels: Result<Levels, Errno>,
}

#[derive(Clone, Copy)]
struct Unanswered {
    /// When the latest order was given.
    at: Time,
    writes: bool,
    limit: Limit,
}

/// For an answer. It counts from the first order, however many have superseded that.
#[derive(Clone, Copy, PartialEq)]
enum Limit {
    At(Time),
    /// The port's thread may have stood still with the loop, so its time starts at the next `tend`.
    Afresh,
    Passed,
}

impl Bank {
    pub fn new(driver: Driver, wires: &[Wire], patience: Duration) -> Bank {
        let senses = wires.iter().any(|wire| matches!(wire.mode, Mode::Sensed(_)));
        Bank {
            driver,
            lines: (0..).zip(wires).filter_map(|(slot, wire)| Driven::new(slot, wire)).collect(),
            patience,
            unanswered: None,
            next_reassert: Time::ZERO,
            next_sample: if senses { Time::ZERO } else { Time::NEVER },
            sample: None,
        }
    }

    /// Moves the lines of which `active` has something to say, and writes no others.
    pub fn set(&mut self, now: Time, active: impl Fn(Purpose) -> Option<bool>) {
        let mut has_moved = false;
        for line in &mut self.lines {
            has_moved |= active(line.purpose).is_some_and(|active| line.set(now, active));
        }
        if has_moved {
            self.order(now);
        }
    }

    /// Takes back any write to run that has not begun, and has all at rest written again.
    pub fn surrender(&mut self) {
        self.lines.iter_mut().for_each(Driven::surrender);
        self.driver.catch_up();
        if let Some(unanswered) = &mut self.unanswered {
            self.driver.order(self.lines.iter().filter_map(Driven::pending).collect());
            if unanswered.limit != Limit::Passed {
                unanswered.limit = Limit::Afresh;
            }
        }
        self.next_reassert = Time::ZERO;
    }

    pub fn next_due(&self) -> Time {
        match self.unanswered.map(|unanswered| unanswered.limit) {
            Some(Limit::At(limit)) => limit,
            Some(Limit::Afresh) => Time::ZERO,
            Some(Limit::Passed) => self.next_sample,
            None => {
                let flips = self.lines.iter().map(|line| line.next_flip);
                flips.fold(self.next_reassert.min(self.next_sample), Time::min)
            }
        }
    }

    pub fn tend(&mut self, now: Time) {
        if let Some(report) = self.driver.collect()
            && let Some(Unanswered { at, .. }) = self.unanswered.take()
        {
            self.learn(at, &report);
        }
        if now < self.next_due() {
            return;
        }
        if now >= self.next_sample {
            self.next_sample = now + SAMPLE_EVERY;
        }
        match &mut self.unanswered {
            Some(Unanswered { limit: limit @ Limit::Afresh, .. }) => {
                *limit = Limit::At(now + self.patience);
            }
            Some(unanswered) => {
                unanswered.limit = Limit::Passed;
                self.sample = Some(Sample { at: now, levels: Err(Errno::ETIMEDOUT) });
            }
            None => self.routine(now),
        }
    }

    /// Whether every write that was ordered has been done or has failed.
    pub fn is_settled(&self) -> bool {
        self.unanswered.is_none_or(|order| !order.writes || order.limit == Limit::Passed)
    }

    pub fn fault_of(&self, line: &Driven) -> Option<OutputFault> {
        let is_silent = self.unanswered.is_some_and(|order| order.limit == Limit::Passed);
        is_silent.then_some(OutputFault::NoAnswer).or(line.fault)
    }

    fn routine(&mut self, now: Time) {
        if now >= self.next_reassert {
            self.next_reassert = now + REASSERT_EVERY;
            self.lines.iter_mut().for_each(Driven::reassert);
        }
        self.lines.iter_mut().for_each(|line| line.flip_if_due(now));
        self.order(now);
    }

    fn order(&mut self, now: Time) {
        let levels: Levels = self.lines.iter().filter_map(Driven::pending).collect();
        match self.driver.order(levels) {
            Some(report) => self.learn(now, &report),
            None => {
                let first = self.unanswered.map(|first| first.limit);
                let limit = first.unwrap_or(Limit::At(now + self.patience));
                self.unanswered = Some(Unanswered { at: now, writes: levels.mask != 0, limit });
            }
        }
    }

    fn learn(&mut self, at: Time, report: &Report) {
        let again = self.lines.iter_mut().map(|line| line.learn(at, report));
        self.next_reassert = again.fold(self.next_reassert, Time::min);
        self.sample = Some(Sample { at, levels: report.read });
    }
}
