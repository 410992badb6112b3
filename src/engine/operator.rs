//! What a person can ask of the engine: to trip, to reset and to stop.

use super::Engine;
use super::effect::{Effects, ResetBy};
use super::message::Nodes;
use super::phase::State;
use super::trip::{Cause, Fault};
use super::view::Lens;
use crate::id::{NodeId, Remark, TaskId};
use crate::rcode::Condition;
use crate::time::Time;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Refusal {
    /// A rule still chooses to exclude, because of this task.
    VoteStands(Option<TaskId>),
    /// The task that caused the trip has not been heard since this daemon started.
    Unheard(TaskId),
    Fault(Fault),
    /// A trip input is active at this node.
    Input(NodeId),
    Testing,
    /// This is a single machine with no outputs.
    NothingLatches,
    Stopping,
    Rebooting,
    PauseTooLong,
}

/// What a reset has cleared.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Released {
    pub plant: bool,
    /// The nodes that were excluded on their own.
    pub nodes: Nodes,
}

impl Engine {
    pub fn trip(
        &mut self,
        now: Time,
        by: Remark,
        reason: Remark,
        effects: &mut dyn Effects,
    ) -> Result<(), Refusal> {
        if !self.plan.latches() {
            return Err(Refusal::NothingLatches);
        }
        let cause = Cause::Operator { by, reason };
        self.step(now, effects, |engine, step| engine.exclusion.trip_plant(step, cause));
        Ok(())
    }

    /// Clears every exclusion that this node knows of. With `alone`, the node may then start
    /// without hearing a majority.
    pub fn reset(
        &mut self,
        now: Time,
        by: Remark,
        alone: bool,
        effects: &mut dyn Effects,
    ) -> Result<Released, Refusal> {
        if self.state() == State::Stopping {
            return Err(Refusal::Stopping);
        }
        if self.reboot.is_certain() {
            return Err(Refusal::Rebooting);
        }
        let latch = self.exclusion.latch();
        let own = latch.local_mark().map(|_| self.plan.node.id);
        let peers = self.peers.heard().filter_map(|(id, contact)| contact.local.and(Some(id)));
        let mut released =
            Released { plant: latch.shared().is_some(), nodes: peers.chain(own).collect() };
        released.nodes.sort_unstable();
        if released == Released::default() && !(alone && self.state() == State::Starting) {
            self.step(now, effects, |engine, step| engine.exclusion.refill(step, by));
            return Ok(released);
        }
        if let Some(cause) = self.standing_cause(true) {
            return Err(cause);
        }
        self.step(now, effects, |engine, step| {
            if released.plant {
                engine.close_past();
            }
            engine.exclusion.reset(step, ResetBy::Operator { by, alone }, &engine.peers);
        });
        Ok(released)
    }

    /// What a reset is refused for (S4). One that `restarts` silent tasks is not refused for those.
    pub(super) fn standing_cause(&self, restarts: bool) -> Option<Refusal> {
        if let Some(fault) = self.fault {
            return Some(Refusal::Fault(fault));
        }
        let mut inputs =
            self.peers.heard().filter(|(_, contact)| contact.input_active).map(|(node, _)| node);
        if let Some(node) = self.input.map(|_| self.plan.node.id).or_else(|| inputs.next()) {
            return Some(Refusal::Input(node));
        }
        let view = self.view();
        let stands = |task: TaskId| {
            let is_silent = view.task_is(Condition::Faulty, task) || !view.is_heard(task);
            !(restarts && is_silent && self.plan[task].restart.is_some())
        };
        // What only a reset ends cannot be a reason to refuse one.
        let after = if restarts { Lens::Reset } else { Lens::Present };
        let mut excluding = self.rules.excluding(view, after).filter(|_| self.plan.latches());
        if let Some(task) = excluding.find(|task| task.is_none_or(stands)) {
            return Some(Refusal::VoteStands(task));
        }
        let blamed = self.exclusion.latch().trips().filter_map(|(_, trip)| trip.task());
        let mut blamed = blamed.filter_map(|name| self.plan.task_named(name.as_str()));
        let is_unheard =
            |task: TaskId| !self.plan[task].replicas.is_empty() && !view.is_heard(task);
        blamed.find(|&task| is_unheard(task) && stands(task)).map(Refusal::Unheard)
    }

    /// Starts the outputs on their way to safe, for good, without latching.
    pub fn stop(&mut self, now: Time, effects: &mut dyn Effects) {
        self.step(now, effects, |engine, step| engine.exclusion.stop(step));
    }

    pub fn has_stopped(&self) -> bool {
        self.state() == State::Stopping && self.exclusion.outputs().all_safe()
    }
}
