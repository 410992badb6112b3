//! R-code: rules as bytecode for a machine with a stack of truth values.
//!
//! Control only ever skips forward, and a [`Rule`] exists only once it has been verified, so
//! running one takes at most one step for each instruction and cannot fail.

mod interpret;
mod verify;

use crate::id::{LogicalId, RuleId, TaskId};

pub use interpret::Facts;
pub use verify::Flaw;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Instruction {
    /// Pushes whether the quantity compares so with the value.
    Test(Quantity, Comparison, i32),
    /// Pops two values and pushes whether either holds.
    Or,
    /// Pops a value, and passes over that many instructions unless it holds.
    SkipUnless(u32),
    /// The action is chosen.
    Act(Action),
}

/// A number that a guard reads from the backbone.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Quantity {
    /// How many members of the logical stand so.
    Count(LogicalId, Standing),
}

/// How a replica counts in a vote. Each stands in exactly one way.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Standing {
    Ok,
    Expired,
    Lost,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Comparison {
    Equal,
    AtMost,
    AtLeast,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Action {
    /// Puts the outputs safe and latches. It holds for as long as it is chosen.
    Exclude,
    /// Records that the task has failed.
    Warn(TaskId),
}

/// One verified rule.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Rule {
    code: Vec<Instruction>,
}

impl Rule {
    pub fn new(code: Vec<Instruction>) -> Result<Rule, Flaw> {
        verify::verify(&code)?;
        Ok(Rule { code })
    }

    pub fn code(&self) -> &[Instruction] {
        &self.code
    }
}

/// Rules, in the order in which they run.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Program {
    rules: Vec<Rule>,
}

impl Program {
    pub fn push(&mut self, rule: Rule) {
        self.rules.push(rule);
    }

    pub fn rules(&self) -> &[Rule] {
        &self.rules
    }
}

impl std::ops::Index<RuleId> for Program {
    type Output = Rule;

    fn index(&self, id: RuleId) -> &Rule {
        &self.rules[id.index()]
    }
}
