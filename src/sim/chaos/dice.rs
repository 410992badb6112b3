//! The draws that a run is made of.

use std::time::Duration;

pub use crate::sim::Dice;
use crate::time::nanos;

impl Dice {
    pub fn below(&mut self, limit: usize) -> usize {
        (self.roll() % limit as u64) as usize
    }

    pub fn one_in(&mut self, times: usize) -> bool {
        self.below(times) == 0
    }

    pub fn pick<T: Copy>(&mut self, choices: &[T]) -> T {
        choices[self.below(choices.len())]
    }

    pub fn up_to(&mut self, longest: Duration) -> Duration {
        Duration::from_nanos(self.roll() % (nanos(longest) + 1))
    }

    /// Up to one of these, so that short times are as likely as long ones.
    pub fn up_to_any(&mut self, longest: &[Duration]) -> Duration {
        let longest = self.pick(longest);
        self.up_to(longest)
    }
}
