//! Everything that keeps one node excluded: the plant's ledger, a trip of its own, and a trip that
//! it has put to the others.
//!
//! A node cut off a moment ago still believes that it hears a majority. So a trip by vote starts
//! as a *motion*, which excludes this node at once, and enters the ledger only when a majority
//! has joined it. A motion that cannot get one lapses into a trip of this node alone.

use serde::{Deserialize, Serialize};

use super::ledger::{Ledger, Mark, Tally};
use super::trip::{Cause, Scope, Trip};
use crate::id::NodeId;

/// Far more trips than fit into the time of a commit, and few enough for millions of crashes.
const UNSTORED_MARKS: u32 = 1024;

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Latch {
    ledger: Ledger,
    /// Present exactly while a trip stands in the ledger.
    plant: Option<Trip>,
    /// Never present beside `plant`.
    motion: Option<Trip>,
    local: Option<(Mark, Trip)>,
    /// The greatest mark that this node has given out.
    latest: Mark,
}

/// This node, as the source of marks.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Owner {
    pub node: NodeId,
    pub salt: u32,
}

impl Latch {
    /// Fits a stored latch to the nodes of the present plan, releasing nothing.
    pub fn adapt(&mut self, nodes: &[NodeId], owner: Owner) {
        let stored = std::mem::take(&mut self.ledger);
        self.ledger.nodes.extend(nodes.iter().map(|&node| (node, Tally::default())));
        self.ledger.merge(&stored);
        // The node that raised the trip has left the plan, so this one takes it over.
        if let Some(trip) = self.plant.clone().filter(|_| !self.ledger.stands()) {
            self.exclude_plant(trip, owner);
        }
    }

    /// A run that crashed may have given out marks that it never stored. If they were given out
    /// again, an old reset could clear a new trip; and a peer that knew of them would make this node
    /// [outbid](Latch::outbid) them, which brings a cleared trip back.
    pub fn skip_unstored_marks(&mut self) {
        self.latest = (0..UNSTORED_MARKS).fold(self.latest, |mark, _| mark.next(0));
    }

    pub fn ledger(&self) -> &Ledger {
        &self.ledger
    }

    pub fn holds(&self) -> bool {
        self.trips().next().is_some()
    }

    pub fn is_moving(&self) -> bool {
        self.motion.is_some()
    }

    /// The trip that holds for the plant, or is about to.
    pub fn shared(&self) -> Option<&Trip> {
        self.plant.as_ref().or(self.motion.as_ref())
    }

    pub fn local_mark(&self) -> Option<Mark> {
        self.local.as_ref().map(|&(mark, _)| mark)
    }

    pub fn trips(&self) -> impl Iterator<Item = (Scope, &Trip)> {
        let shared = self.shared().map(|trip| (Scope::Plant, trip));
        shared.into_iter().chain(self.local.iter().map(|(_, trip)| (Scope::Node, trip)))
    }

    /// Excludes this node alone. An earlier cause is kept unless this one asks for more care, under
    /// a mark that no reset has seen.
    pub fn exclude_node(&mut self, trip: Trip, owner: Owner) {
        let gravity = |trip: &Trip| (trip.is_hands_off(), !trip.is_passing());
        let earlier = self.local.take().filter(|(_, earlier)| gravity(earlier) >= gravity(&trip));
        let trip = earlier.map_or(trip, |(_, earlier)| earlier);
        self.local = Some((self.mark(owner), trip));
    }

    /// Excludes the plant on this node's word alone.
    pub fn exclude_plant(&mut self, trip: Trip, owner: Owner) {
        let raised = self.mark(owner);
        self.ledger.note(owner.node, Tally { raised, ..Tally::default() });
        self.motion = None;
        self.plant = Some(trip);
    }

    pub fn propose(&mut self, trip: Trip) {
        if self.shared().is_none() {
            self.motion = Some(trip);
        }
    }

    /// A majority has joined the motion.
    pub fn carry(&mut self) {
        if let Some(trip) = self.motion.take() {
            self.ledger.voted.raised = self.ledger.voted.cleared.next(0);
            self.plant = Some(trip);
        }
    }

    /// No majority will join the motion.
    pub fn lapse(&mut self, owner: Owner) {
        if let Some(trip) = self.motion.take() {
            self.exclude_node(trip, owner);
        }
    }

    /// Clears all that this node knows of, and the trips of single peers that `released` names.
    pub fn reset(&mut self, released: impl Iterator<Item = (NodeId, Mark)>) {
        self.ledger.clear();
        for (node, cleared) in released {
            self.ledger.note(node, Tally { cleared, ..Tally::default() });
        }
        (self.plant, self.motion, self.local) = (None, None, None);
    }

    /// Ends the exclusion of this node alone.
    pub fn release(&mut self) {
        self.local = None;
    }

    /// Takes in a peer's ledger, and the cause that it gives.
    pub fn merge(&mut self, from: NodeId, ledger: &Ledger, trip: Option<&Trip>, owner: Owner) {
        if let Some(Tally { raised, cleared }) = ledger.of(owner.node) {
            self.outbid(raised.max(cleared), owner);
        }
        let superseded = self.ledger.is_behind(ledger) && ledger.stands();
        self.ledger.merge(ledger);

        let cleared = self.ledger.of(owner.node).unwrap_or_default().cleared;
        self.local.take_if(|(mark, _)| *mark <= cleared);
        if !self.ledger.stands() {
            self.plant = None;
        } else if self.plant.is_none() || superseded {
            let known = self.motion.take().or_else(|| trip.cloned());
            self.plant = Some(known.unwrap_or(Trip { node: from, cause: Cause::Unknown }));
        }
    }

    /// A peer that knows a greater mark of ours than we do shows that our state was lost. Its
    /// resets belong to that forgotten past, so what stands now is named anew, beyond their reach.
    fn outbid(&mut self, known: Mark, owner: Owner) {
        if known <= self.latest {
            return;
        }
        self.latest = known;
        let raised_here = self.ledger.of(owner.node).is_some_and(Tally::stands);
        if let Some(trip) = self.plant.take_if(|_| raised_here) {
            self.exclude_plant(trip, owner);
        }
        if let Some((_, trip)) = self.local.take() {
            self.exclude_node(trip, owner);
        }
    }

    fn mark(&mut self, owner: Owner) -> Mark {
        self.latest = self.latest.next(owner.salt);
        self.latest
    }
}
