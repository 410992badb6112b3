//! An output's contact, as its feedback line shows it.
//!
//! A line that cannot be read, or has no level, follows to neither position.

use std::time::Duration;

use super::bank::Sample;
use super::findings::OutputFault;
use super::port::Slot;
use crate::id::OutputId;
use crate::plan::{Feedback, Level};
use crate::time::Time;

pub struct Contact {
    pub output: OutputId,
    slot: Slot,
    open: Level,
    within: Duration,
    /// The position that its output was last given.
    pub runs: bool,
    moved: Time,
    /// The latest sample since then has shown that position.
    pub follows: bool,
    astray_since: Option<Time>,
    /// The guardian may have moved the output, so nothing is expected until the loop does.
    is_surrendered: bool,
    pub fault: Option<OutputFault>,
}

impl Contact {
    pub fn new(output: OutputId, slot: Slot, feedback: &Feedback) -> Contact {
        Contact {
            output,
            slot,
            open: feedback.safe,
            within: feedback.within,
            runs: false,
            moved: Time::ZERO,
            follows: false,
            astray_since: None,
            is_surrendered: false,
            fault: None,
        }
    }

    pub fn expect(&mut self, now: Time, runs: bool) {
        if runs != self.runs {
            (self.runs, self.moved, self.astray_since) = (runs, now, Some(now));
            (self.follows, self.is_surrendered, self.fault) = (false, false, None);
        }
    }

    pub fn surrender(&mut self) {
        if self.runs {
            (self.is_surrendered, self.follows) = (true, false);
        }
    }

    pub fn see(&mut self, Sample { at, levels }: Sample) {
        if at < self.moved || self.is_surrendered {
            return;
        }
        let (expected, fault) = match self.runs {
            true => (!self.open, OutputFault::FeedbackNotRun),
            false => (self.open, OutputFault::FeedbackNotSafe),
        };
        self.follows = levels.is_ok_and(|levels| levels.get(self.slot) == Some(expected));
        self.astray_since = if self.follows { None } else { self.astray_since.or(Some(at)) };
        self.fault = self.astray_since.filter(|&since| at - since >= self.within).and(Some(fault));
    }
}
