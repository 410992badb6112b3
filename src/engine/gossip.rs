//! What the engine hears from its peers, and what it has to tell them.

use super::Engine;
use super::effect::{Effects, Event, Loss};
use super::exclusion::Step;
use super::message::{Announcement, Report, Stance};
use super::phase::State;
use super::replica::{Replica, Terms};
use crate::id::{NodeId, ReplicaId};
use crate::time::Time;

impl Engine {
    /// `said.from` is one of the plan's other nodes.
    pub fn hear(
        &mut self,
        heard: Time,
        said: &Announcement,
        reports: impl Iterator<Item = Report>,
        effects: &mut dyn Effects,
    ) {
        let Some(lost_after) = self.plan.cluster.as_ref().map(|cluster| cluster.lost_after) else {
            return;
        };
        self.step(heard, effects, |engine, step| {
            let known = engine.peers.incarnation(said.from);
            if known.is_some_and(|known| known != said.incarnation) {
                engine.lose_peer(step, said.from, Loss::Restarted);
            }
            if known != Some(said.incarnation) && !said.departs {
                step.effects.record(Event::PeerFound { node: said.from });
            }
            if engine.exclusion.latch().ledger().is_behind(&said.ledger) {
                engine.close_past();
            }
            // What a peer saw before it learnt of a reset is what that reset was for.
            let current = !said.ledger.is_behind(engine.exclusion.latch().ledger());
            let stance = if current { said.stance } else { Stance::None };
            engine.exclusion.learn(step, said, stance);
            engine.peers.hear(said, stance, heard + lost_after, engine.exclusion.state());
            engine.exclusion.count_motion(step, &engine.peers);
            if said.departs {
                engine.lose_peer(step, said.from, Loss::Departed);
            } else if current {
                let terms = Terms { lost_after, node_runs: engine.state() == State::Running };
                reports.for_each(|report| engine.copy(step, said.from, &report, terms));
            }
        });
    }

    fn copy(&mut self, step: &Step, from: NodeId, report: &Report, terms: Terms) {
        let (plan, now) = (step.plan, step.now);
        let Some(id) = self.backbone.find(plan, from, report.replica) else { return };
        let task = &plan[plan[id].task];
        self.backbone.update(plan, id, |replica| replica.copy(task, now, report, terms));
        if task.optional {
            for own in plan.own_replicas(plan[id].task) {
                self.backbone.update(plan, own, |replica| replica.follow(task, now, report.phase));
            }
        }
    }

    pub(super) fn lose_peer(&mut self, step: &mut Step, node: NodeId, how: Loss) {
        self.peers.lose(node);
        let ids = (0..step.plan.replicas.len()).map(ReplicaId::at);
        for id in ids.filter(|&id| step.plan[id].node == node) {
            self.backbone.update(step.plan, id, Replica::lose);
        }
        step.effects.record(Event::PeerLost { node, how });
    }

    /// The plant has been reset: no vote or proposal from before may trip it again.
    pub(super) fn close_past(&mut self) {
        self.backbone.forget_ended();
        self.peers.forget_stances();
    }

    pub fn announcement(&self) -> Announcement {
        let latch = self.exclusion.latch();
        Announcement {
            from: self.plan.node.id,
            incarnation: self.incarnation,
            digest: self.digest,
            state: self.state(),
            departs: self.has_stopped(),
            stance: self.exclusion.stance(&self.peers),
            ledger: latch.ledger().clone(),
            local: latch.local_mark(),
            trip: latch.shared().cloned(),
            hears: self.peers.heard().map(|(id, _)| id).collect(),
            vouches: self.peers.outlasted(),
        }
    }

    pub fn all_reports(&self) -> impl Iterator<Item = Report> {
        self.backbone.own().iter().map(|&id| self.backbone.report(&self.plan, id))
    }

    /// The reports that have changed since [`Engine::mark_announced`].
    pub fn new_reports(&self) -> impl ExactSizeIterator<Item = Report> {
        self.backbone.unannounced().map(|id| self.backbone.report(&self.plan, id))
    }

    pub fn mark_announced(&mut self) {
        self.backbone.mark_announced();
    }
}
