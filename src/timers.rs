//! A fixed set of timers, each either idle or due at some time: a binary heap that knows where
//! each timer sits, so that a beat moves its deadline in place and leaves nothing stale behind.

use crate::time::Time;

#[derive(Debug)]
pub struct Timers {
    /// Every timer with its time, the soonest first. Idle ones are due at [`Time::NEVER`].
    heap: Vec<(Time, usize)>,
    /// Where each timer is in `heap`.
    places: Vec<usize>,
}

impl Timers {
    pub fn new(count: usize) -> Timers {
        Timers {
            heap: (0..count).map(|timer| (Time::NEVER, timer)).collect(),
            places: (0..count).collect(),
        }
    }

    pub fn due(&self, timer: usize) -> Time {
        self.heap[self.places[timer]].0
    }

    pub fn soonest(&self) -> Time {
        self.heap.first().map_or(Time::NEVER, |&(due, _)| due)
    }

    pub fn set(&mut self, timer: usize, due: Time) {
        let mut place = self.places[timer];
        self.heap[place].0 = due;
        while place > 0 && self.heap[place] < self.heap[(place - 1) / 2] {
            place = self.swap(place, (place - 1) / 2);
        }
        while let Some(child) = self.sooner_child(place) {
            place = self.swap(place, child);
        }
    }

    /// Idles and returns the soonest timer, if its time has come.
    pub fn pop(&mut self, now: Time) -> Option<usize> {
        let &(_, timer) = self.heap.first().filter(|&&(due, _)| due <= now)?;
        self.set(timer, Time::NEVER);
        Some(timer)
    }

    fn sooner_child(&self, place: usize) -> Option<usize> {
        let children = 2 * place + 1..self.heap.len().min(2 * place + 3);
        let child = children.min_by_key(|&child| self.heap[child])?;
        (self.heap[child] < self.heap[place]).then_some(child)
    }

    fn swap(&mut self, from: usize, to: usize) -> usize {
        self.heap.swap(from, to);
        self.places[self.heap[from].1] = from;
        self.places[self.heap[to].1] = to;
        to
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(crate::testing::seeded(200))]

        #[test]
        fn timers_come_out_as_sorting_would_have_them(
            settings in prop::collection::vec((0..20usize, 0..100u64), 0..100),
        ) {
            let mut timers = Timers::new(20);
            let mut model = std::collections::BTreeMap::new();
            for (timer, due) in settings {
                timers.set(timer, Time(due));
                model.insert(timer, Time(due));
            }
            let mut expected: Vec<_> = model.into_iter().filter(|&(_, due)| due <= Time(50)).collect();
            expected.sort_by_key(|&(timer, due)| (due, timer));
            let expected: Vec<_> = expected.into_iter().map(|(timer, _)| timer).collect();
            let popped: Vec<_> = std::iter::from_fn(|| timers.pop(Time(50))).collect();
            prop_assert_eq!(popped, expected);
        }
    }
}
