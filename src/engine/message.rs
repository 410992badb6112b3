//! What tasks and peers tell the engine, once the wire has found it authentic and fresh.

use std::time::Duration;

use arrayvec::ArrayVec;
use serde::{Deserialize, Serialize};

use super::expiry::{Expiry, Stamp};
use super::ledger::{Ledger, Mark};
use super::note::{Claim, Pause, Treatment};
use super::phase::{Phase, State};
use super::trip::Trip;
use crate::id::{NodeId, Tag};
use crate::plan::MAX_NODES;
pub use crate::pulse::Sign;
use crate::time::Time;

pub type Nodes = ArrayVec<NodeId, MAX_NODES>;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Beat {
    /// Absent on a local task's beat, which only this node's replicas hear.
    pub stamp: Option<Stamp>,
    pub sign: Sign,
    /// The real-time priority of the thread that beat, or 0 (WR4).
    pub priority: u8,
}

/// Beats that a task has stored in its page, all of them in time.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Run {
    pub until: Time,
    pub worst_gap: Duration,
    pub near_misses: u32,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Report {
    Vote(Vote),
    Tidings(Tidings),
}

/// One replica, as its node announces it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Vote {
    pub replica: Tag,
    /// Waiting, ok, expired or off, and expired exactly when `expiry` is open.
    pub phase: Phase,
    pub errors: u32,
    /// Its last expiry, repeated so that a lost packet loses no vote.
    pub expiry: Option<Expiry>,
}

/// What a node has noted of a task or a watchdog.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Tidings {
    pub unit: Tag,
    /// Only from the node that owns it.
    pub treatment: Option<Treatment>,
    pub pause: Option<Pause>,
    pub claim: Option<Claim>,
}

/// Which of a node's reports are meant.
#[derive(Clone, Copy, Debug)]
pub enum Extent {
    /// Those that have changed since they were last announced.
    Unannounced,
    /// Those whose last change has been announced only once.
    Unrepeated,
    All,
}

/// A node's part in making a trip hold for the whole plant.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Stance {
    None,
    /// It has tripped, and hears a majority.
    Proposing,
    /// It has tripped on a peer's proposal, and hears no majority itself.
    Seconding,
}

/// What a node says of itself in every datagram.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Announcement {
    pub from: NodeId,
    /// Differs at each start of the daemon.
    pub incarnation: u64,
    pub digest: Tag,
    pub state: State,
    /// These are its last words.
    pub departs: bool,
    /// A rule has rebooted it lately.
    pub rebooted: bool,
    /// A trip input is active there, so no reset is to be taken anywhere.
    pub input_active: bool,
    pub drill: DrillWord,
    pub stance: Stance,
    pub ledger: Ledger,
    /// Names the trip that excludes this node alone, so that a reset elsewhere can clear it.
    pub local: Option<Mark>,
    /// Why the plant is latched, or is proposed to be.
    pub trip: Option<Trip>,
    pub hears: Nodes,
    /// The peers that it has outlasted: it has been running ever since it last heard them running.
    pub vouches: Nodes,
}

/// A node's part in the self-test, as it announces it. Each number names one probe.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct DrillWord {
    /// It wants this replica made to expire.
    pub asks: Option<(u32, Tag)>,
    /// Its replica's copy has.
    pub vote: Option<(u32, Vote)>,
    /// It has seen that vote.
    pub saw: Option<u32>,
}
