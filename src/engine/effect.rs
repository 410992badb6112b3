//! What the engine asks of the world, and what it needs kept for its next start.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::latch::Latch;
use super::trip::{Scope, Trip};
use crate::id::{NodeId, Remark, TaskId};
use crate::plan::OutputSet;

/// Carries out effects as the engine decides on them. No method may block or call back.
pub trait Effects {
    /// Put `running` in the run position, and every other output in safe.
    fn drive(&mut self, running: OutputSet);

    fn record(&mut self, event: Event);
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Event {
    /// This node's replicas of the task have expired.
    Missed {
        task: TaskId,
        ever_heard: bool,
    },
    /// They hear it again, so long after they expired.
    Returned {
        task: TaskId,
        late: Duration,
    },
    SignedOff {
        task: TaskId,
    },
    /// A rule has found the task failed, and only warns.
    Warned {
        task: TaskId,
    },
    Running,
    Tripped {
        trip: Trip,
        scope: Scope,
    },
    /// No majority joined the last trip, which so holds for this node alone.
    Confined,
    Reset(ResetBy),
    PeerFound {
        node: NodeId,
    },
    PeerLost {
        node: NodeId,
        how: Loss,
    },
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ResetBy {
    Operator {
        by: Remark,
        alone: bool,
    },
    /// The reset was made elsewhere, and this peer brought the news.
    Peer(NodeId),
    /// `rejoin = "auto"`.
    Rejoining,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Loss {
    Silent,
    Departed,
    Restarted,
}

/// What must survive a reset (S5).
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Memory {
    pub counters: Counters,
    pub latch: Latch,
    pub last_trip: Option<(Scope, Trip)>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct Counters {
    pub starts: u64,
    pub trips: u64,
    pub resets: u64,
    pub misses: u64,
}

/// How the daemon's last run ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Past {
    /// In order, or there was none.
    Clean,
    Unclean,
    /// Nobody knows: the stored state is gone.
    Lost,
}
