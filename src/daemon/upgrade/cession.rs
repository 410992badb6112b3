//! The office's request to the loop, to hand over at its next calm moment.

use std::time::Duration;

use super::heir::Heir;
use crate::sys::clock;
use crate::time::Time;

/// A task that has just seen its lease has stored its beat by then, and the page is read once more.
const LAST_STORES: Duration = Duration::from_millis(10);
/// For a turn that ends with no write under way and no datagram in hand.
const CALM_WITHIN: Duration = Duration::from_millis(200);

pub struct Cession {
    pub heir: Heir,
    /// How many the loop had sent when the office wrote its papers.
    pub letters: u64,
    from: Time,
}

impl Cession {
    pub fn new(heir: Heir, letters: u64) -> Box<Cession> {
        Box::new(Cession { heir, letters, from: clock::now() + LAST_STORES })
    }

    pub fn is_due(&self, now: Time, is_calm: bool) -> bool {
        now >= self.from && (is_calm || self.has_lapsed(now))
    }

    pub fn next_due(&self, now: Time) -> Time {
        if now < self.from { self.from } else { self.from + CALM_WITHIN }
    }

    pub fn has_lapsed(&self, now: Time) -> bool {
        now >= self.from + CALM_WITHIN
    }
}
