//! Decides when the faults are news. More of them are, at once; fewer only when that has lasted,
//! and the more often they have come back the longer it must last.
//!
//! It goes by their number, because their words change as they count down.

use std::time::Duration;

use crate::time::Time;

/// Also how long a daemon that has just started is given to hear its peers.
pub const SHORTEST_CALM: Duration = Duration::from_secs(2);
/// A fault that stays away for this long has stopped flapping.
pub const LONGEST_CALM: Duration = Duration::from_secs(10 * 60);

pub struct Damper {
    settled: Time,
    told: usize,
    fewer_since: Option<Time>,
    last_relief: Option<Time>,
    calm: Duration,
}

impl Damper {
    pub fn new(now: Time) -> Damper {
        let (settled, calm) = (now + SHORTEST_CALM, SHORTEST_CALM);
        Damper { settled, told: 0, fewer_since: None, last_relief: None, calm }
    }

    pub fn is_news(&mut self, faults: usize, now: Time) -> bool {
        self.fewer_since = (faults < self.told).then(|| self.fewer_since.unwrap_or(now));
        if faults > self.told && now >= self.settled {
            self.calm = match self.last_relief.take() {
                Some(relief) if now - relief < LONGEST_CALM => (self.calm * 2).min(LONGEST_CALM),
                Some(_) => SHORTEST_CALM,
                None => self.calm,
            };
        } else if self.fewer_since.is_some_and(|since| now >= since + self.calm) {
            (self.fewer_since, self.last_relief) = (None, Some(now));
        } else {
            return false;
        }
        self.told = faults;
        true
    }
}
