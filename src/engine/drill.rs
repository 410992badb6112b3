//! The self-test: one replica at a time is made to expire, and every node confirms its vote.
//!
//! What expires is a copy of the replica, by the replica's own code, and its vote travels in the
//! announcements beside the real ones. No rule reads it, so it moves no output, and the real replica
//! goes on timing, so it hides nothing.

use std::time::Duration;

use super::Engine;
use super::effect::{Deed, Effects, Event, Step};
use super::message::{DrillWord, Nodes};
use super::operator::Refusal;
use super::phase::Phase;
use super::replica::{Replica, Terms};
use crate::id::{NodeId, ReplicaId, Tag};
use crate::time::Time;

/// How long a copy has to live, whatever the replica's deadline.
const FUSE: Duration = Duration::from_millis(1);
/// More failures than this are counted, but would only flood the history.
const FAILURES_TOLD: u32 = 8;

#[derive(Clone, Copy, Debug, Default)]
pub struct Drill {
    pub word: DrillWord,
    /// Counts this node's probes.
    pub probes: u32,
    run: Option<Run>,
    /// The probe that is being served, and the copy of its replica.
    copy: Option<(u32, Replica)>,
}

/// A self-test that this node leads.
#[derive(Clone, Copy, Debug)]
struct Run {
    only_own: bool,
    /// The replica in hand, or the next to look at.
    place: usize,
    /// When the probe in hand has failed, or the next may begin.
    until: Time,
    tested: u32,
    failed: u32,
}

impl Drill {
    pub fn next_due(&self) -> Time {
        let fuse = self
            .copy
            .filter(|_| self.word.vote.is_none())
            .map_or(Time::NEVER, |(_, copy)| copy.due);
        self.run.map_or(fuse, |run| fuse.min(run.until))
    }

    /// What this node has said of the last probe is withdrawn.
    fn set_copy(&mut self, copy: Option<(u32, Replica)>) {
        self.copy = copy;
        self.word.vote = None;
        self.word.saw = None;
    }

    /// A self-test does not outlive its plan.
    pub fn take_over(&mut self, earlier: &Drill, step: &mut Step) {
        self.probes = earlier.probes;
        if earlier.run.is_some() {
            step.effects.order(Deed::Drilled(None));
        }
    }
}

impl Engine {
    /// Tests this node's replicas, or all. [`Deed::Drilled`] tells the end.
    pub fn drill(
        &mut self,
        now: Time,
        only_own: bool,
        effects: &mut dyn Effects,
    ) -> Result<(), Refusal> {
        if self.drill.run.is_some() {
            return Err(Refusal::Testing);
        }
        self.drill.run = Some(Run { only_own, place: 0, until: now, tested: 0, failed: 0 });
        self.step(now, effects, Engine::tend_drill);
        Ok(())
    }

    pub(super) fn tend_drill(&mut self, step: &mut Step) {
        self.serve_probe(step);
        if let Some(run) = self.drill.run {
            self.drill.run = self.lead(step, run);
            self.serve_probe(step);
        }
    }

    /// Where several nodes ask at once, the one with the lowest id is served and the others wait.
    fn probe_in_hand(&self) -> Option<(NodeId, (u32, Tag))> {
        let peers = self.peers.heard().filter_map(|(id, contact)| Some((id, contact.drill.asks?)));
        peers.chain(self.drill.word.asks.map(|asks| (self.plan.node.id, asks))).min()
    }

    fn serve_probe(&mut self, step: &Step) {
        let probe = self
            .probe_in_hand()
            .and_then(|(_, (probe, tag))| Some((probe, self.backbone.directory.replica(tag)?)));
        let Some((probe, id)) = probe else {
            self.drill.set_copy(None);
            return;
        };
        let (plan, now) = (step.plan, step.now);
        let duty = self.backbone.plain_duty(plan, id);
        if self.drill.copy.is_none_or(|(known, _)| known != probe) {
            let is_own = plan[id].node == plan.node.id;
            let copy = if is_own {
                self.backbone[id].understudy(now + FUSE)
            } else {
                Replica::new(Phase::Ok, Time::NEVER)
            };
            self.drill.set_copy(Some((probe, copy)));
        }
        let Some((_, copy)) = self.drill.copy.as_mut().filter(|_| self.drill.word.saw.is_none())
        else {
            return;
        };
        if now >= copy.due {
            copy.time_up(&duty);
            self.drill.word.vote = Some((probe, copy.vote(plan[id].tag)));
        }
        let mut votes = self
            .peers
            .heard()
            .filter(|&(node, _)| node == plan[id].node)
            .filter_map(|(_, contact)| contact.drill.vote);
        if let Some((_, vote)) =
            votes.find(|&(of, vote)| of == probe && vote.replica == plan[id].tag)
        {
            let since = vote.expiry.map_or(now, |expiry| expiry.start);
            let terms = Terms { lost_after: Duration::ZERO, node_runs: true };
            copy.copy(duty.deadline, since, &vote, terms);
        }
        if copy.phase == Phase::Expired {
            self.drill.word.saw = Some(probe);
            copy.due = Time::NEVER;
        }
    }

    /// Gives the run as it goes on, if it does.
    fn lead(&mut self, step: &mut Step, mut run: Run) -> Option<Run> {
        let (plan, now) = (step.plan, step.now);
        let patience =
            plan.cluster.as_ref().map_or(Duration::from_secs(1), |cluster| cluster.lost_after);
        if let Some((probe, _)) = self.drill.word.asks {
            let id = ReplicaId::at(run.place);
            let peers = self.peers.heard().map(|(node, contact)| (node, contact.drill.saw));
            let witnesses = peers.chain([(plan.node.id, self.drill.word.saw)]);
            let unconfirmed: Nodes =
                witnesses.filter(|&(_, saw)| saw != Some(probe)).map(|(node, _)| node).collect();
            if self.probe_in_hand().is_some_and(|(leader, _)| leader != plan.node.id) {
                return Some(Run { until: now + patience, ..run });
            }
            if !unconfirmed.is_empty() && now < run.until {
                return Some(run);
            }
            self.drill.word.asks = None;
            run.count(step, id, (!unconfirmed.is_empty()).then_some(unconfirmed));
        }
        while let Some(replica) = plan.replicas.get(run.place) {
            let id = ReplicaId::at(run.place);
            if run.only_own && replica.node != plan.node.id {
                run.place += 1;
            } else if replica.node != plan.node.id && self.peers.incarnation(replica.node).is_none()
            {
                run.count(step, id, Some(Nodes::new()));
            } else {
                self.drill.probes += 1;
                self.drill.word.asks =
                    Some((self.drill.probes.wrapping_add(self.incarnation as u32), replica.tag));
                return Some(Run { until: now + patience, ..run });
            }
        }
        step.effects.order(Deed::Drilled(Some((run.tested, run.failed))));
        None
    }
}

impl Run {
    /// `failure` holds the nodes that did not see the vote, or none if the replica's own is lost.
    fn count(&mut self, step: &mut Step, id: ReplicaId, failure: Option<Nodes>) {
        self.place += 1;
        self.tested += 1;
        let Some(unconfirmed) = failure else { return };
        self.failed += 1;
        if self.failed <= FAILURES_TOLD {
            let replica = &step.plan[id];
            step.effects.record(Event::DrillFailed {
                task: step.plan[replica.task].name,
                node: replica.node,
                unconfirmed,
            });
        }
    }
}
