//! Why a node is excluded. A trip names things by name, so that it keeps its meaning on another
//! node, and after a restart with another plan.

use arrayvec::{ArrayString, ArrayVec};
use serde::{Deserialize, Serialize};

use super::phase::Phase;
use crate::id::{Name, NodeId};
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
    },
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

/// A few words from a person, on one line and short enough to travel with a trip.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "String")]
pub struct Remark(ArrayString<{ Remark::LIMIT }>);

/// A text that is no [`Remark`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("write one line of at most {} bytes, with no control characters", Remark::LIMIT)]
pub struct RemarkError;

impl Remark {
    pub const LIMIT: usize = 100;

    pub fn new(text: &str) -> Result<Remark, RemarkError> {
        if text.contains(char::is_control) {
            return Err(RemarkError);
        }
        ArrayString::from(text).map(Remark).map_err(|_| RemarkError)
    }

    pub fn as_str(&self) -> &str {
        &self.0
    }
}

impl TryFrom<String> for Remark {
    type Error = RemarkError;

    fn try_from(text: String) -> Result<Remark, RemarkError> {
        Remark::new(&text)
    }
}
