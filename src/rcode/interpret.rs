//! Runs a rule. The interpreter keeps nothing between runs: it only tells which actions are chosen.

use super::{Action, Comparison, Instruction, Quantity, Rule};

/// A view of the backbone.
pub trait Facts {
    fn read(&self, quantity: Quantity) -> i32;
}

impl Comparison {
    fn holds(self, left: i32, right: i32) -> bool {
        match self {
            Comparison::Equal => left == right,
            Comparison::AtMost => left <= right,
            Comparison::AtLeast => left >= right,
        }
    }
}

impl Rule {
    /// Calls `chosen` with the place and the action of each `Act` that is reached, in order.
    pub fn run(&self, facts: &impl Facts, mut chosen: impl FnMut(usize, Action)) {
        let mut stack: u64 = 0;
        let mut at = 0;
        while let Some(&instruction) = self.code.get(at) {
            match instruction {
                Instruction::Test(quantity, comparison, value) => {
                    stack = stack << 1 | u64::from(comparison.holds(facts.read(quantity), value));
                }
                Instruction::Or => stack = stack >> 1 | stack & 1,
                Instruction::SkipUnless(count) => {
                    if stack & 1 == 0 {
                        at += count as usize;
                    }
                    stack >>= 1;
                }
                Instruction::Act(action) => chosen(at, action),
            }
            at += 1;
        }
    }
}
