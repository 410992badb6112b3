//! Why a node is excluded. A trip names things by name, so that it keeps its meaning on another
//! node, and after a restart with another plan.

use arrayvec::ArrayVec;
use serde::{Deserialize, Serialize};

use super::phase::Phase;
use crate::id::{Name, NodeId, Remark};
use crate::plan::MAX_WATCHERS;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Trip {
    /// The node that decided it.
    pub node: NodeId,
    #[serde(flatten)]
    pub cause: Cause,
}

impl Trip {
    /// The task that it blames.
    pub fn task(&self) -> Option<Name> {
        match self.cause {
            Cause::Vote { task, .. } => Some(task),
            _ => None,
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(tag = "kind", rename_all = "snake_case")]
pub enum Cause {
    /// A rule chose to exclude, with the replicas of `task` in these phases.
    Vote {
        task: Name,
        votes: ArrayVec<Ballot, MAX_WATCHERS>,
        how: Failing,
    },
    /// A rule chose it, for no task in particular.
    Rule,
    Operator {
        by: Remark,
        reason: Remark,
    },
    /// The daemon's last run did not end in order.
    UncleanEnd,
    /// What was stored is gone, and a latch may have gone with it.
    StateLost,
    OutputFailed {
        output: Name,
    },
    /// A peer's latch came with no cause that this version knows.
    #[serde(other)]
    Unknown,
}

/// What a task did, as far as the deciding node saw it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Failing {
    Silent,
    SignedOff,
    RaisedError,
    BeatEarly,
    /// Restarting it had failed.
    Unrecovered,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Ballot {
    pub node: NodeId,
    pub phase: Phase,
}

/// Whom a trip excludes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Scope {
    Plant,
    Node,
}
