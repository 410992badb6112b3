//! Lets datagrams gather while they come thick and fast, since a wake-up costs more than a beat.
//!
//! Each keeps the time of its arrival, so this invents no miss, and no rest lasts past a deadline.
//! What it costs is that a busy node hears a peer's vote up to one rest later.

use std::time::Duration;

use crate::time::Time;

const REST: Duration = Duration::from_micros(500);
const WINDOW: Duration = Duration::from_millis(100);
/// In a window. Fewer take a few hundredths of a core, and are heard at once.
const MANY: usize = 500;

#[derive(Default)]
pub struct Moderation {
    window_ends: Time,
    count: usize,
    /// The last window had many, and so it is until then.
    busy_until: Time,
}

impl Moderation {
    pub fn count(&mut self, now: Time, datagrams: usize) {
        if now >= self.window_ends {
            let is_busy = self.count >= MANY;
            self.busy_until = if is_busy { self.window_ends + 2 * WINDOW } else { Time::ZERO };
            (self.window_ends, self.count) = (now + WINDOW, 0);
        }
        self.count += datagrams;
    }

    /// Until when the loop is not to listen, after the turn that began at `now`.
    pub fn rest(&self, now: Time, due: Time, stall_limit: Duration) -> Option<Time> {
        // The guardian goes unanswered meanwhile.
        let longest = REST.min(stall_limit / 100);
        (now < self.busy_until).then(|| due.min(now + longest))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const MILLISECOND: Duration = Duration::from_millis(1);
    const STALL_LIMIT: Duration = Duration::from_millis(100);

    /// Gives the time of the last turn.
    fn hear(moderation: &mut Moderation, from: Time, each_millisecond: usize) -> Time {
        let turns = (1..=300).map(|turn| from + turn * MILLISECOND);
        turns.clone().for_each(|now| moderation.count(now, each_millisecond));
        turns.max().unwrap()
    }

    #[test]
    fn the_loop_rests_only_while_datagrams_come_fast() {
        let (mut moderation, mut now) = (Moderation::default(), Time::ZERO);
        for (each_millisecond, rests) in [(4, false), (20, true), (4, false)] {
            now = hear(&mut moderation, now, each_millisecond);
            assert_eq!(moderation.rest(now, Time::NEVER, STALL_LIMIT), rests.then(|| now + REST));
        }
    }

    /// S1
    #[test]
    fn no_rest_lasts_past_a_deadline() {
        let mut moderation = Moderation::default();
        let now = hear(&mut moderation, Time::ZERO, 20);
        assert_eq!(moderation.rest(now, now + REST / 5, STALL_LIMIT), Some(now + REST / 5));
    }

    #[test]
    fn no_rest_looks_like_a_stall() {
        let mut moderation = Moderation::default();
        let now = hear(&mut moderation, Time::ZERO, 20);
        assert_eq!(moderation.rest(now, Time::NEVER, MILLISECOND), Some(now + MILLISECOND / 100));
    }
}
