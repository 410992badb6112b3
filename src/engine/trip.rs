//! Why a node is excluded. A trip names things by name, so that it keeps its meaning on another
//! node, and after a restart with another plan.

use std::fmt;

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
    /// Whether someone may be at work on the plant, or it has been asleep. Then nothing is to be
    /// restarted or rebooted.
    pub fn is_hands_off(&self) -> bool {
        matches!(
            self.cause,
            Cause::Operator { .. } | Cause::Input { .. } | Cause::Fault { fault: Fault::Suspend }
        )
    }

    /// Whether a node may get over it by itself. What would only happen again, or was asked for,
    /// waits for a person.
    pub fn is_passing(&self) -> bool {
        matches!(
            self.cause,
            Cause::Vote { .. }
                | Cause::UncleanEnd
                | Cause::StateLost
                | Cause::Fault { fault: Fault::Stalled | Fault::GuardianLost }
        )
    }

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
    Input {
        input: Name,
    },
    Fault {
        fault: Fault,
    },
    /// A peer's latch came with no cause that this version knows.
    #[serde(other)]
    Unknown,
}

/// What can be wrong with a node itself.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Fault {
    /// The output cannot be driven, or its contact does not follow.
    OutputFailed(Name),
    /// The loop was later than `stall_limit`.
    Stalled,
    /// The guardian has died or is frozen.
    GuardianLost,
    /// The plan in memory is no longer the one that was loaded.
    Corrupt,
    /// It has been degraded for longer than `max_degraded`.
    Degraded,
    Suspend,
    /// An operator is proving its outputs or its chip.
    Selftest,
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
    /// It is a check, and its probe did not pass.
    Probe,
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

impl fmt::Display for Scope {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.serialize(f)
    }
}
