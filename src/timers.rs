//! A fixed set of timers, each either idle or due at some time: a heap that knows where
//! each timer sits, so that a beat moves its deadline in place and leaves nothing stale behind.

use crate::time::Time;

/// They fill one cache line.
const CHILDREN: usize = 4;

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
        // The timer's place is a hole, which is moved to where the timer belongs.
        let (mut hole, entry) = (self.places[timer], (due, timer));
        while hole > 0 && entry < self.heap[(hole - 1) / CHILDREN] {
            hole = self.fill(hole, (hole - 1) / CHILDREN);
        }
        while let Some(child) = self.soonest_child(hole).filter(|&it| self.heap[it] < entry) {
            hole = self.fill(hole, child);
        }
        (self.heap[hole], self.places[timer]) = (entry, hole);
    }

    /// The soonest timer, if its time has come. It stays so until it is set anew.
    pub fn first_due(&self, now: Time) -> Option<usize> {
        self.heap.first().filter(|&&(due, _)| due <= now).map(|&(_, timer)| timer)
    }

    /// Idles and returns the soonest timer, if its time has come.
    pub fn pop(&mut self, now: Time) -> Option<usize> {
        self.first_due(now).inspect(|&timer| self.set(timer, Time::NEVER))
    }

    fn soonest_child(&self, place: usize) -> Option<usize> {
        let first = CHILDREN * place + 1;
        let mut soonest = (first, *self.heap.get(first)?);
        for child in first + 1..self.heap.len().min(first + CHILDREN) {
            if self.heap[child] < soonest.1 {
                soonest = (child, self.heap[child]);
            }
        }
        Some(soonest.0)
    }

    /// Gives the new hole.
    fn fill(&mut self, hole: usize, from: usize) -> usize {
        self.heap[hole] = self.heap[from];
        self.places[self.heap[hole].1] = hole;
        from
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
