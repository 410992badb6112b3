//! This node's copy of every replica's phase, with their timers and a note of what has changed.

use std::ops::Index;

use super::message::Report;
use super::phase::Phase;
use super::replica::Replica;
use super::timers::Timers;
use crate::id::{NodeId, ReplicaId, Tag};
use crate::plan::Plan;
use crate::time::Time;
use crate::worklist::Worklist;

#[derive(Debug)]
pub struct Backbone {
    replicas: Vec<Replica>,
    timers: Timers,
    /// Sorted.
    by_tag: Vec<(Tag, ReplicaId)>,
    /// This node's replicas.
    own: Vec<ReplicaId>,
    /// Replicas that have changed since the rules last ran.
    changed: Worklist,
    /// Those of them with an expiry that the rules have not seen.
    news: Worklist,
    /// This node's replicas that have changed since they were last announced.
    unannounced: Worklist,
}

impl Backbone {
    pub fn new(plan: &Plan, now: Time) -> Backbone {
        let count = plan.replicas.len();
        let ids = || (0..count).map(ReplicaId::at);
        let mut backbone = Backbone {
            replicas: Vec::with_capacity(count),
            timers: Timers::new(count),
            by_tag: ids().map(|id| (plan[id].tag, id)).collect(),
            own: ids().filter(|&id| plan[id].node == plan.node.id).collect(),
            changed: Worklist::new(count),
            news: Worklist::new(count),
            unannounced: Worklist::new(count),
        };
        backbone.by_tag.sort_unstable();
        for id in ids() {
            let task = &plan[plan[id].task];
            let replica = match &plan.cluster {
                Some(cluster) if plan[id].node != plan.node.id => {
                    Replica::new(Phase::Waiting, now + cluster.lost_after)
                }
                _ if task.optional => Replica::new(Phase::Off, Time::NEVER),
                _ => Replica::new(Phase::Waiting, now + task.start_grace),
            };
            backbone.timers.set(id.index(), replica.due);
            backbone.replicas.push(replica);
        }
        backbone
    }

    pub fn replicas(&self) -> &[Replica] {
        &self.replicas
    }

    pub fn own(&self) -> &[ReplicaId] {
        &self.own
    }

    /// The replica that `node` means by `tag`, if this plan has it there too.
    pub fn find(&self, plan: &Plan, node: NodeId, tag: Tag) -> Option<ReplicaId> {
        let place = self.by_tag.binary_search_by_key(&tag, |&(tag, _)| tag).ok()?;
        Some(self.by_tag[place].1).filter(|&id| plan[id].node == node)
    }

    /// The one way to change a replica, so that no change escapes its timer, the rules or the peers.
    pub fn update(&mut self, plan: &Plan, id: ReplicaId, change: impl FnOnce(&mut Replica)) {
        let replica = &mut self.replicas[id.index()];
        let (phase, misses, due) = (replica.phase, replica.misses, replica.due);
        change(replica);
        if replica.due != due {
            self.timers.set(id.index(), replica.due);
        }
        let is_news = replica.misses != misses && replica.expiry.is_some();
        if is_news {
            self.news.insert(id.index());
        }
        if is_news || replica.phase != phase {
            self.changed.insert(id.index());
            if plan[id].node == plan.node.id {
                self.unannounced.insert(id.index());
            }
        }
    }

    pub fn soonest(&self) -> Time {
        self.timers.soonest()
    }

    /// A replica whose time has come.
    pub fn pop_due(&mut self, now: Time) -> Option<ReplicaId> {
        self.timers.pop(now).map(ReplicaId::at)
    }

    /// After a reset of the plant, silences that are over can add up to nothing more.
    pub fn forget_ended(&mut self) {
        for replica in &mut self.replicas {
            replica.expiry.take_if(|expiry| !expiry.is_open());
        }
    }

    pub fn changed(&self) -> impl Iterator<Item = ReplicaId> {
        self.changed.as_slice().iter().copied().map(ReplicaId::at)
    }

    pub fn is_news(&self, id: ReplicaId) -> bool {
        self.news.contains(id.index())
    }

    pub fn mark_seen(&mut self) {
        self.changed.clear();
        self.news.clear();
    }

    pub fn unannounced(&self) -> impl ExactSizeIterator<Item = ReplicaId> {
        self.unannounced.as_slice().iter().copied().map(ReplicaId::at)
    }

    pub fn mark_announced(&mut self) {
        self.unannounced.clear();
    }

    pub fn report(&self, plan: &Plan, id: ReplicaId) -> Report {
        Report { replica: plan[id].tag, phase: self[id].phase, expiry: self[id].expiry }
    }
}

impl Index<ReplicaId> for Backbone {
    type Output = Replica;

    fn index(&self, id: ReplicaId) -> &Replica {
        &self.replicas[id.index()]
    }
}
