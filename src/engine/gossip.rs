//! What the engine hears from its peers, and what it has to tell them.

use std::time::Duration;

use super::Engine;
use super::effect::{Effects, Event, Loss, Source, Step};
use super::message::{Announcement, Extent, Report, Stance, Tidings, Vote};
use super::note::Service;
use super::phase::Phase;
use super::replica::{Replica, Terms};
use crate::id::NodeId;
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
        let mut reports = reports.peekable();
        let is_current = self.step(heard, effects, |engine, step| {
            if !engine.hear_word(step, said, lost_after) {
                return false;
            }
            let terms = Terms { lost_after, node_runs: engine.state().runs() };
            let is_vote = |report: &Report| matches!(report, Report::Vote(_));
            while let Some(Report::Vote(vote)) = reports.next_if(is_vote) {
                engine.copy_vote(step, said.from, &vote, terms);
            }
            true
        });
        // The rules here see the votes before they see what the peer has done about them.
        if is_current && reports.peek().is_some() {
            self.step(heard, effects, |engine, step| {
                for report in reports {
                    if let Report::Tidings(tidings) = report {
                        engine.note_tidings(step, said.from, tidings);
                    }
                }
            });
        }
    }

    /// Takes in what a peer says of itself, and tells whether its reports are to be taken too.
    fn hear_word(&mut self, step: &mut Step, said: &Announcement, lost_after: Duration) -> bool {
        let known = self.peers.incarnation(said.from);
        if known.is_some_and(|known| known != said.incarnation) {
            self.lose_peer(step, said.from, Loss::Restarted);
        }
        if known != Some(said.incarnation) && !said.departs {
            step.effects.record(Event::PeerFound { node: said.from });
        }
        if self.exclusion.latch().ledger().is_behind(&said.ledger) {
            self.close_past();
        }
        // What a peer saw before it learnt of a reset is what that reset was for.
        let is_current = !said.ledger.is_behind(self.exclusion.latch().ledger());
        let stance = if is_current { said.stance } else { Stance::None };
        self.exclusion.learn(step, said, stance);
        if !self.peers.hears_majority() {
            self.peers.rejoined = step.now;
        }
        self.peers.hear(said, stance, step.now + lost_after, self.exclusion.state());
        self.exclusion.count_motion(step, &self.peers);
        if said.departs {
            self.lose_peer(step, said.from, Loss::Departed);
        }
        is_current && !said.departs
    }

    fn copy_vote(&mut self, step: &mut Step, from: NodeId, vote: &Vote, terms: Terms) {
        let (plan, now) = (step.plan, step.now);
        let Some(id) =
            self.backbone.directory.replica(vote.replica).filter(|&id| plan[id].node == from)
        else {
            return;
        };
        if self.backbone[id].is_outdated_by(vote) {
            // The rules must see the break, or the two silences would be one to them.
            self.backbone.update(plan, id, |replica, _| {
                replica.phase = Phase::Ok;
                replica.expiry = None;
            });
            self.settle(step);
        }
        let task = plan[id].task;
        let is_revived = self.backbone[id].phase == Phase::Off && vote.phase == Phase::Ok;
        if is_revived && self.backbone.note(task.into()).treatment.service == Service::Stopped {
            self.treat(step, task.into(), |treatment| treatment.service = Service::Supervised);
        }
        self.backbone
            .update(plan, id, |replica, duty| replica.copy(duty.deadline, now, vote, terms));
        if plan[task].optional {
            self.backbone
                .update_own(plan, task, |replica, duty| replica.follow(duty, now, vote.phase));
        }
    }

    fn note_tidings(&mut self, step: &mut Step, from: NodeId, tidings: Tidings) {
        let plan = step.plan;
        let Some(unit) = self.backbone.directory.unit(tidings.unit) else { return };
        if let Some(treatment) = tidings.treatment.filter(|_| unit.owner(plan) == from) {
            self.set_treatment(step, unit, treatment);
        }
        if let Some(claim) = tidings.claim {
            self.backbone.annotate(plan, unit, |note| note.merge_claim(claim));
        }
        if let Some((task, pause)) = unit.task(plan).zip(tidings.pause) {
            self.set_pause(step, task, pause, Source::Peer(from));
        }
    }

    pub(super) fn lose_peer(&mut self, step: &mut Step, node: NodeId, how: Loss) {
        self.peers.lose(node);
        for id in step.plan.replica_ids().filter(|&id| step.plan[id].node == node) {
            self.backbone.update(step.plan, id, |replica, _| {
                *replica = Replica::new(Phase::Lost, Time::NEVER)
            });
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
            rebooted: self.memory().reboots > 0,
            input_active: self.input.is_some(),
            drill: self.drill.word,
            stance: self.exclusion.stance(&self.peers),
            ledger: latch.ledger().clone(),
            local: latch.local_mark(),
            trip: latch.shared().cloned(),
            hears: self.peers.heard().map(|(id, _)| id).collect(),
            vouches: self.peers.outlasted(),
        }
    }

    pub fn reports(&self, extent: Extent) -> impl Iterator<Item = Report> {
        self.backbone.reports(&self.plan, extent)
    }

    pub fn mark_announced(&mut self) {
        self.backbone.mark_announced();
    }

    pub fn mark_repeated(&mut self) {
        self.backbone.mark_repeated();
    }
}
