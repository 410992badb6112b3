//! Decides when the faults are news. A new one is, at once; the end of one only when that has
//! lasted, and the more often faults have come back the longer it must last.

use std::collections::BTreeSet;
use std::time::Duration;

use crate::time::Time;

/// Also how long a daemon that has just started is given to hear its peers.
pub const SHORTEST_CALM: Duration = Duration::from_secs(2);
/// A fault that stays away for this long has stopped flapping.
pub const LONGEST_CALM: Duration = Duration::from_secs(10 * 60);

pub struct Damper {
    settled: Time,
    /// Those in the last news.
    told: BTreeSet<String>,
    /// And those whose end has not lasted yet.
    known: BTreeSet<String>,
    /// Those of them that have been away ever since then.
    gone: BTreeSet<String>,
    gone_since: Time,
    last_relief: Option<Time>,
    calm: Duration,
}

impl Damper {
    pub fn new(now: Time) -> Damper {
        let (settled, calm) = (now + SHORTEST_CALM, SHORTEST_CALM);
        let (told, known, gone) = Default::default();
        Damper { settled, told, known, gone, gone_since: now, last_relief: None, calm }
    }

    pub fn is_new(&self, fault: &str) -> bool {
        !self.known.contains(&gist(fault))
    }

    pub fn is_news(&mut self, faults: &[String], now: Time) -> bool {
        let faults: BTreeSet<_> = faults.iter().map(|fault| gist(fault)).collect();
        self.gone.retain(|fault| !faults.contains(fault));
        if self.gone.is_empty() {
            (self.gone, self.gone_since) = (&self.known - &faults, now);
        }
        if !faults.is_subset(&self.known) && now >= self.settled {
            self.calm = match self.last_relief.take() {
                Some(relief) if now - relief < LONGEST_CALM => (self.calm * 2).min(LONGEST_CALM),
                Some(_) => SHORTEST_CALM,
                None => self.calm,
            };
            self.known.extend(faults.iter().cloned());
        } else if !self.gone.is_empty() && now >= self.gone_since + self.calm {
            self.last_relief = Some(now);
            self.gone.clear();
            self.known.clone_from(&faults);
        } else {
            return false;
        }
        std::mem::replace(&mut self.told, faults) != self.told
    }
}

/// Its words, less what changes while it lasts: durations, and a count at its head.
fn gist(fault: &str) -> String {
    let is_duration = |word: &str| {
        let unit = word.trim_start_matches(|it: char| it.is_ascii_digit() || it == '.');
        unit != word && ["us", "ms", "s", "min", "h"].contains(&unit)
    };
    let words = fault.trim_start_matches(|it: char| it.is_ascii_digit()).split(' ');
    words.filter(|word| !is_duration(word)).collect::<Vec<_>>().join(" ")
}
