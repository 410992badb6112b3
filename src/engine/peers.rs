//! The other nodes: which of them are heard, and what each last said of itself.

use arrayvec::ArrayVec;
use serde::{Deserialize, Serialize};

use super::ledger::Mark;
use super::message::{Announcement, DrillWord, Nodes, Stance};
use super::phase::State;
use crate::id::{NodeId, Tag};
use crate::plan::{MAX_NODES, Plan};
use crate::time::Time;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Peer {
    pub id: NodeId,
    /// Absent while it is lost.
    pub contact: Option<Contact>,
    /// This node has been running ever since it last heard the peer running.
    outlasted: bool,
    /// As it last said, which stays true while it is away for that reboot.
    rebooted: bool,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Contact {
    /// When it will be lost, unless it is heard again.
    until: Time,
    incarnation: u64,
    stance: Stance,
    vouches_for_us: bool,
    pub state: State,
    pub digest: Tag,
    pub local: Option<Mark>,
    pub hears: Nodes,
    pub input_active: bool,
    pub drill: DrillWord,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Peers {
    own: NodeId,
    list: ArrayVec<Peer, MAX_NODES>,
    /// Until then a peer that has not been heard is not yet lost.
    unheard_until: Option<Time>,
    /// When this node last came to hear a majority.
    pub rejoined: Time,
}

/// What rules can read of the nodes, this one among them.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Census {
    pub lost: Nodes,
    pub excluded: Nodes,
    pub rebooted: Nodes,
}

impl Peers {
    pub fn new(plan: &Plan) -> Peers {
        let own = plan.node.id;
        let others = plan.nodes().iter().filter(|&&id| id != own);
        Peers {
            own,
            list: others
                .map(|&id| Peer { id, contact: None, outlasted: false, rebooted: false })
                .collect(),
            unheard_until: None,
            rejoined: Time::ZERO,
        }
    }

    pub fn begin(&mut self, plan: &Plan, now: Time) {
        self.unheard_until = plan.cluster.as_ref().map(|cluster| now + cluster.lost_after);
    }

    pub fn take_over(&mut self, earlier: &Peers) {
        self.unheard_until = earlier.unheard_until;
        self.rejoined = earlier.rejoined;
        for peer in &mut self.list {
            if let Some(was) = earlier.iter().find(|was| was.id == peer.id) {
                peer.clone_from(was);
            }
        }
    }

    pub fn census(&self, own_state: State, own_rebooted: bool) -> Census {
        let having = |own: bool, test: &dyn Fn(&Peer) -> bool| {
            let peers = self.iter().filter(|peer| test(peer)).map(|peer| peer.id);
            peers.chain(own.then_some(self.own)).collect()
        };
        Census {
            lost: having(false, &|peer| peer.contact.is_none() && self.unheard_until.is_none()),
            excluded: having(own_state == State::Excluded, &|peer| {
                peer.contact.as_ref().is_some_and(|contact| contact.state == State::Excluded)
            }),
            rebooted: having(own_rebooted, &|peer| peer.rebooted),
        }
    }

    /// A reset forgets the reboots of lost peers. One that is heard announces its own.
    pub fn forget_reboots(&mut self) {
        self.list.iter_mut().for_each(|peer| peer.rebooted &= peer.contact.is_some());
    }

    pub fn iter(&self) -> impl Iterator<Item = &Peer> {
        self.list.iter()
    }

    pub fn heard(&self) -> impl Iterator<Item = (NodeId, &Contact)> {
        self.list.iter().filter_map(|peer| Some((peer.id, peer.contact.as_ref()?)))
    }

    /// Whether `count` nodes are more than half of all.
    fn is_majority(&self, count: usize) -> bool {
        2 * count > self.list.len() + 1
    }

    fn count(&self, test: impl Fn(&Contact) -> bool) -> usize {
        self.heard().filter(|(_, contact)| test(contact)).count()
    }

    /// This node counts itself.
    pub fn hears_majority(&self) -> bool {
        self.is_majority(1 + self.count(|_| true))
    }

    /// Whether a motion of this node has a majority.
    pub fn majority_moves(&self) -> bool {
        self.is_majority(1 + self.count(|contact| contact.stance != Stance::None))
    }

    pub fn any_proposes(&self) -> bool {
        self.count(|contact| contact.stance == Stance::Proposing) > 0
    }

    pub fn any_runs(&self) -> bool {
        self.count(|contact| contact.state.runs()) > 0
    }

    /// Whether a majority has been running ever since this node last was.
    pub fn majority_vouches(&self) -> bool {
        self.is_majority(self.count(|contact| contact.vouches_for_us))
    }

    pub fn outlasted(&self) -> Nodes {
        self.list.iter().filter(|peer| peer.outlasted).map(|peer| peer.id).collect()
    }

    /// This node has stopped running.
    pub fn withdraw_vouches(&mut self) {
        self.list.iter_mut().for_each(|peer| peer.outlasted = false);
    }

    /// A reset has settled whatever was being proposed.
    pub fn forget_stances(&mut self) {
        let contacts = self.list.iter_mut().filter_map(|peer| peer.contact.as_mut());
        contacts.for_each(|contact| contact.stance = Stance::None);
    }

    /// The run of the peer's daemon that is being heard.
    pub fn incarnation(&self, node: NodeId) -> Option<u64> {
        self.heard().find(|&(id, _)| id == node).map(|(_, contact)| contact.incarnation)
    }

    /// `stance` stands in for the announced one, which may be out of date.
    pub fn hear(&mut self, said: &Announcement, stance: Stance, until: Time, own_state: State) {
        let Some(peer) = self.list.iter_mut().find(|peer| peer.id == said.from) else { return };
        peer.outlasted |= own_state.runs() && said.state.runs();
        peer.rebooted = said.rebooted;
        peer.contact = Some(Contact {
            until,
            incarnation: said.incarnation,
            stance,
            vouches_for_us: said.vouches.contains(&self.own),
            state: said.state,
            digest: said.digest,
            local: said.local,
            input_active: said.input_active,
            drill: said.drill,
            hears: said.hears.clone(),
        });
    }

    pub fn lose(&mut self, node: NodeId) {
        if let Some(peer) = self.list.iter_mut().find(|peer| peer.id == node) {
            peer.contact = None;
        }
    }

    pub fn soonest(&self) -> Time {
        self.heard()
            .map(|(_, contact)| contact.until)
            .chain(self.unheard_until)
            .min()
            .unwrap_or(Time::NEVER)
    }

    /// A peer that has been silent for too long. The caller is to lose it.
    pub fn pop_silent(&mut self, now: Time) -> Option<NodeId> {
        self.unheard_until.take_if(|until| *until <= now);
        self.heard().find(|(_, contact)| contact.until <= now).map(|(id, _)| id)
    }
}
