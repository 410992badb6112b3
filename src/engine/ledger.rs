//! The plant-wide latch, as numbers that only grow (S4).
//!
//! A trip raises a number and a reset clears up to the numbers that it has seen. Nodes merge
//! ledgers by taking the greater of each, so the order, loss or repetition of messages changes
//! nothing: an old reset cannot reach a newer trip, and a cleared trip cannot stand again.

use arrayvec::ArrayVec;
use serde::{Deserialize, Serialize};

use crate::id::NodeId;
use crate::plan::MAX_NODES;

/// Names one trip: a count, above a salt that tells apart two trips that were given the same
/// count because the first was never stored.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Mark(pub u64);

impl Mark {
    pub fn next(self, salt: u32) -> Mark {
        Mark(((self.0 | u64::from(u32::MAX)).saturating_add(1)) | u64::from(salt))
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Tally {
    /// The latest trip that holds for the plant.
    pub raised: Mark,
    /// The latest trip that a reset has cleared.
    pub cleared: Mark,
}

impl Tally {
    pub fn stands(self) -> bool {
        self.raised > self.cleared
    }

    fn merge(&mut self, other: Tally) {
        self.raised = self.raised.max(other.raised);
        self.cleared = self.cleared.max(other.cleared);
    }

    fn lacks_reset_of(self, other: Tally) -> bool {
        self.cleared < other.raised.min(other.cleared)
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Ledger {
    /// Trips by vote. A majority agrees on each, so they share one count, and nodes that decide
    /// on the same silence raise the same trip.
    pub voted: Tally,
    /// Trips that a node raises by itself, as it must for an operator even when it is cut off.
    pub nodes: ArrayVec<(NodeId, Tally), MAX_NODES>,
}

impl Ledger {
    pub fn stands(&self) -> bool {
        self.voted.stands() || self.nodes.iter().any(|(_, tally)| tally.stands())
    }

    pub fn of(&self, node: NodeId) -> Option<Tally> {
        self.nodes.iter().find(|(id, _)| *id == node).map(|&(_, tally)| tally)
    }

    /// Takes in what is known of one node, if it is one of ours.
    pub fn note(&mut self, node: NodeId, tally: Tally) {
        if let Some((_, own)) = self.nodes.iter_mut().find(|(id, _)| *id == node) {
            own.merge(tally);
        }
    }

    pub fn merge(&mut self, other: &Ledger) {
        self.voted.merge(other.voted);
        for &(node, tally) in &other.nodes {
            self.note(node, tally);
        }
    }

    /// Clears every trip that stands.
    pub fn clear(&mut self) {
        let tallies = self.nodes.iter_mut().map(|(_, tally)| tally);
        for tally in tallies.chain([&mut self.voted]) {
            tally.cleared = tally.cleared.max(tally.raised);
        }
    }

    /// Whether `other` knows of a reset of the plant that this ledger has yet to learn.
    pub fn is_behind(&self, other: &Ledger) -> bool {
        self.voted.lacks_reset_of(other.voted)
            || (self.nodes.iter())
                .any(|&(node, own)| other.of(node).is_some_and(|tally| own.lacks_reset_of(tally)))
    }
}
