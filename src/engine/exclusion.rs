//! A node's way from starting to running to excluded and back, and the outputs that follow it.
//!
//! The outputs are driven before anything is recorded, and nothing but [`Exclusion::try_start`]
//! puts them in the run position.

use serde::{Deserialize, Serialize};

use super::effect::{Event, Memory, Past, ResetBy, Step};
use super::latch::{Latch, Owner};
use super::message::{Announcement, Stance};
use super::outputs::Sequence;
use super::peers::Peers;
use super::phase::State;
use super::trip::{Cause, Scope, Trip};
use crate::id::{NodeId, Remark};
use crate::plan::{AfterCrash, Plan};
use crate::time::Time;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Exclusion {
    pub memory: Memory,
    owner: Owner,
    /// Never recovering, which is running as far as the outputs go.
    state: State,
    /// When `state` was entered.
    since: Time,
    /// An operator has let this start go ahead with no majority.
    alone: bool,
    /// Somebody has reset the node, and the rest of the engine has yet to follow.
    was_reset: bool,
    outputs: Sequence,
}

impl Exclusion {
    pub fn new(node: NodeId) -> Exclusion {
        Exclusion {
            memory: Memory::default(),
            owner: Owner { node, salt: 0 },
            state: State::Starting,
            since: Time::ZERO,
            alone: false,
            was_reset: false,
            outputs: Sequence::default(),
        }
    }

    pub fn begin(&mut self, step: &mut Step, memory: Memory, past: Past, salt: u32) {
        self.memory = memory;
        self.owner.salt = salt;
        self.since = step.now;
        self.memory.counters.starts = self.memory.counters.starts.saturating_add(1);
        if past == Past::Unclean {
            self.memory.latch.skip_unstored_marks();
        }
        self.memory.latch.adapt(step.plan.nodes(), self.owner);
        self.memory.latch.lapse(self.owner);
        if self.latch().holds() {
            self.state = State::Excluded;
        }
        match past {
            _ if !step.plan.latches() => {}
            Past::Unclean if step.plan.node.after_crash == AfterCrash::Exclude => {
                self.trip_node(step, Cause::UncleanEnd);
            }
            Past::Lost => self.trip_node(step, Cause::StateLost),
            Past::Clean | Past::Unclean => {}
        }
    }

    pub fn take_over(&mut self, earlier: &Exclusion, plan: &Plan) {
        self.clone_from(earlier);
        self.memory.latch.adapt(plan.nodes(), self.owner);
    }

    pub fn state(&self) -> State {
        self.state
    }

    pub fn starting_since(&self) -> Option<Time> {
        (self.state == State::Starting).then_some(self.since)
    }

    /// Tells once of each reset that a person has made.
    pub fn take_reset(&mut self) -> bool {
        std::mem::take(&mut self.was_reset)
    }

    pub fn latch(&self) -> &Latch {
        &self.memory.latch
    }

    pub fn outputs(&self) -> &Sequence {
        &self.outputs
    }

    pub fn stance(&self, peers: &Peers) -> Stance {
        match (self.latch().is_moving(), peers.hears_majority()) {
            (false, _) => Stance::None,
            (true, true) => Stance::Proposing,
            (true, false) => Stance::Seconding,
        }
    }

    /// Excludes this node alone. If it is excluded already, that is no new trip, but a reset made
    /// in ignorance of it will not do.
    pub fn trip_node(&mut self, step: &mut Step, cause: Cause) {
        let trip = Trip { node: self.owner.node, cause };
        let was_latched = self.latch().holds();
        self.memory.latch.exclude_node(trip.clone(), self.owner);
        if !was_latched {
            self.tripped(step, Scope::Node, trip);
        }
    }

    /// Excludes the plant, whoever is in reach.
    pub fn trip_plant(&mut self, step: &mut Step, cause: Cause) {
        let trip = Trip { node: self.owner.node, cause };
        self.memory.latch.exclude_plant(trip.clone(), self.owner);
        self.tripped(step, Scope::Plant, trip);
    }

    /// Excludes the plant if a majority is in reach, and otherwise this node.
    pub fn trip_by_rule(&mut self, step: &mut Step, cause: Cause, peers: &Peers) {
        if peers.hears_majority() {
            self.propose(step, Trip { node: self.owner.node, cause });
        } else if !self.latch().holds() {
            self.trip_node(step, cause);
        }
    }

    fn propose(&mut self, step: &mut Step, trip: Trip) {
        if self.latch().shared().is_none() {
            self.memory.latch.propose(trip.clone());
            self.tripped(step, Scope::Plant, trip);
        }
    }

    fn tripped(&mut self, step: &mut Step, scope: Scope, trip: Trip) {
        self.enter(step, State::Excluded);
        self.alone = false;
        self.memory.counters.trips = self.memory.counters.trips.saturating_add(1);
        self.memory.last_trip = Some((scope, trip.clone()));
        step.effects.record(Event::Tripped { trip, scope });
    }

    /// Takes over the trips and resets that a peer knows of, and joins what it proposes.
    pub fn learn(&mut self, step: &mut Step, said: &Announcement, stance: Stance) {
        let known = self.latch().shared().cloned();
        self.memory.latch.merge(said.from, &said.ledger, said.trip.as_ref(), self.owner);
        if let Some(trip) = self.latch().shared()
            && known.as_ref() != Some(trip)
        {
            self.tripped(step, Scope::Plant, trip.clone());
        }
        if stance == Stance::Proposing {
            let unknown = Trip { node: said.from, cause: Cause::Unknown };
            self.propose(step, said.trip.clone().unwrap_or(unknown));
        }
        if self.state == State::Excluded && !self.latch().holds() {
            self.restart(step, ResetBy::Peer(said.from));
        }
    }

    /// Carries the motion in hand, or lets it lapse, as soon as either is certain.
    pub fn count_motion(&mut self, step: &mut Step, peers: &Peers) {
        if !self.latch().is_moving() {
            return;
        }
        if peers.majority_moves() {
            self.memory.latch.carry();
        } else if !peers.hears_majority() && !peers.any_proposes() {
            self.memory.latch.lapse(self.owner);
            if let Some((scope, _)) = &mut self.memory.last_trip {
                *scope = Scope::Node;
            }
            step.effects.record(Event::Confined);
        }
    }

    /// The caller has found no cause standing.
    pub fn reset(&mut self, step: &mut Step, by: ResetBy, peers: &Peers) {
        match by {
            ResetBy::Rejoining => self.memory.latch.release(),
            _ => {
                let released = peers.heard().filter_map(|(id, contact)| Some((id, contact.local?)));
                self.memory.latch.reset(released);
            }
        }
        self.alone |= matches!(by, ResetBy::Operator { alone: true, .. });
        self.restart(step, by);
    }

    /// A reset with nothing latched still refills the budgets.
    pub fn refill(&mut self, step: &mut Step, by: Remark) {
        self.was_reset = true;
        step.effects.record(Event::Refilled { by });
    }

    fn restart(&mut self, step: &mut Step, by: ResetBy) {
        if self.state == State::Excluded {
            self.enter(step, State::Starting);
        }
        self.was_reset = by != ResetBy::Rejoining;
        self.memory.counters.resets = self.memory.counters.resets.saturating_add(1);
        step.effects.record(Event::Reset(by));
    }

    /// The caller has found the vote clear. An ordered shutdown is finished first, and without a
    /// majority there may be a latch that this node has not heard of.
    pub fn try_start(&mut self, step: &mut Step, peers: &Peers) {
        let informed = self.alone || peers.hears_majority();
        if self.state == State::Starting && informed && self.outputs.all_safe() {
            self.enter(step, State::Running);
            step.effects.record(Event::Running);
        }
    }

    pub fn stop(&mut self, step: &mut Step) {
        self.enter(step, State::Stopping);
    }

    fn enter(&mut self, step: &mut Step, state: State) {
        if self.state != State::Stopping && self.state != state {
            (self.state, self.since) = (state, step.now);
        }
        self.drive(step);
    }

    pub fn start_clock(&mut self, now: Time) {
        self.outputs.start_clock(now);
    }

    pub fn drive(&mut self, step: &mut Step) {
        if let Some(running) = self.outputs.step(step.plan, step.now, self.state == State::Running)
        {
            step.effects.drive(running);
        }
    }
}
