//! Runs a rule. The interpreter keeps nothing between runs: it only tells which actions are chosen.

use std::time::Duration;

use super::{Action, Condition, Entity, Instruction, Quantity, Rule};

/// A view of the backbone.
pub trait Facts {
    fn read(&self, quantity: Quantity) -> i32;

    fn is(&self, condition: Condition, entity: Entity) -> bool;
}

impl Rule {
    /// Calls `chosen` with the place and the action of each `Act` that is reached, in order.
    ///
    /// `lasted` is given the place of each `For`, its guard's value and its duration, and gives its
    /// result. Guards are evaluated in skipped code too, so that their time counts there.
    pub fn run(
        &self,
        facts: &impl Facts,
        mut lasted: impl FnMut(usize, bool, Duration) -> bool,
        mut chosen: impl FnMut(usize, Action),
    ) {
        let (mut stack, mut resume) = (Stack(0), 0);
        for (at, &instruction) in self.code.iter().enumerate() {
            let reached = at >= resume;
            let value = match instruction {
                Instruction::Push(value) => value,
                Instruction::Test(quantity, comparison, value) => {
                    comparison.holds(facts.read(quantity), value)
                }
                Instruction::Is(condition, entity) => facts.is(condition, entity),
                Instruction::Not => !stack.pop(),
                Instruction::And => stack.pop() & stack.pop(),
                Instruction::Or => stack.pop() | stack.pop(),
                Instruction::For(duration) => lasted(at, stack.pop(), duration),
                Instruction::SkipUnless(count) | Instruction::Skip(count) => {
                    let goes_on = matches!(instruction, Instruction::SkipUnless(_)) && stack.pop();
                    if reached && !goes_on {
                        resume = at + 1 + count as usize;
                    }
                    continue;
                }
                Instruction::Act(action) => {
                    if reached {
                        chosen(at, action);
                    }
                    continue;
                }
            };
            stack.push(value);
        }
    }
}

struct Stack(u64);

impl Stack {
    fn push(&mut self, value: bool) {
        self.0 = self.0 << 1 | u64::from(value);
    }

    fn pop(&mut self) -> bool {
        let top = self.0 & 1 == 1;
        self.0 >>= 1;
        top
    }
}
