//! The instructions, and what they can read and order.

use std::time::Duration;

use crate::id::{CallId, LogicalId, NodeId, TaskId, TextId, WatchdogId};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Instruction {
    Push(bool),
    /// Pushes whether the quantity compares so with the value.
    Test(Quantity, Comparison, i32),
    /// Pushes whether the entity is in that condition.
    Is(Condition, Entity),
    Not,
    And,
    Or,
    /// Pops a value, and pushes whether it has held for that long without a break.
    For(Duration),
    /// Pops a value, and passes over that many instructions unless it holds.
    SkipUnless(u32),
    Skip(u32),
    /// The action is chosen.
    Act(Action),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Entity {
    Task(TaskId),
    Watchdog(WatchdogId),
    /// Stands for its members.
    Logical(LogicalId),
    Node(NodeId),
}

/// A number that a guard reads from the backbone.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Quantity {
    /// How many members of the logical stand so.
    Count(LogicalId, Standing),
    /// The phase that the task has set for itself, or 0.
    Phase(TaskId),
    /// A watchdog's expiries since they were last removed; for a task, as many as enough replicas
    /// for its vote have counted; for a logical or a node, the sum over its members or tasks.
    /// A watchdog over several tasks has the sum of their counts or, if any will do, the least.
    Errors(Entity),
}

/// How a watchdog or a task counts in a vote. Each stands in exactly one way.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Standing {
    Ok,
    Expired,
    Lost,
}

/// A logical is running if all its members are, and in any other condition if one of them is. A
/// node is restarted, killed, transient or unrecovered if one of its tasks is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Condition {
    /// A watchdog has expired, a task's vote carries, a node is lost or excluded.
    Faulty,
    /// Faulty, with an alpha-count below its threshold.
    Transient,
    /// A watchdog or a task's vote finds all well; a node is heard.
    Running,
    /// Since a rule restarted it, until `REMOVE ANY` or a reset.
    Restarted,
    /// A rule has rebooted its node, and neither a reset nor a healthy time has followed.
    Rebooted,
    /// Since a rule isolated it, until it is started or reset. A node is isolated while excluded.
    Isolated,
    /// Since a rule stopped it, until it is started, is reset or beats anew.
    Killed,
    /// A node is not heard; a watchdog has no vote to give; all of a task's replicas are lost.
    Lost,
    /// Restarting the task has failed, by time or by budget, and it is not running yet.
    Unrecovered,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Comparison {
    Equal,
    Unequal,
    Less,
    AtMost,
    Greater,
    AtLeast,
}

/// An action on a logical is one on each member, and one on a node is one on each of its tasks,
/// except that isolating a node excludes it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Action {
    /// Puts the outputs safe and latches. It holds for as long as it is chosen.
    Exclude,
    /// Gives the number to a task's listeners.
    Send(i32, Entity),
    /// Records a warning, and tells the task's listeners.
    Warn(Entity),
    Start(Entity),
    Stop(Entity),
    Restart(Entity),
    Isolate(Entity),
    Reboot(NodeId),
    Log(TextId),
    Remove(Removal, Entity),
    Call(CallId),
}

/// What `REMOVE` takes from the error list.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Removal {
    /// Expiries end and their replicas count again; a task's own phase becomes 0.
    Phase,
    /// So too the count of errors, the alpha-count and having been restarted.
    Any,
    /// A task's own phase, if it is this.
    Value(i32),
}

impl Comparison {
    pub fn holds(self, left: i32, right: i32) -> bool {
        match self {
            Comparison::Equal => left == right,
            Comparison::Unequal => left != right,
            Comparison::Less => left < right,
            Comparison::AtMost => left <= right,
            Comparison::Greater => left > right,
            Comparison::AtLeast => left >= right,
        }
    }
}

impl Instruction {
    pub fn action(self) -> Option<Action> {
        match self {
            Instruction::Act(action) => Some(action),
            _ => None,
        }
    }

    /// What it reads of the backbone.
    pub fn reads(self) -> Option<Entity> {
        match self {
            Instruction::Test(Quantity::Count(logical, _), ..) => Some(Entity::Logical(logical)),
            Instruction::Test(Quantity::Phase(task), ..) => Some(Entity::Task(task)),
            Instruction::Test(Quantity::Errors(entity), ..) | Instruction::Is(_, entity) => {
                Some(entity)
            }
            _ => None,
        }
    }
}
