//! The backbone as a rule sees it: now, at a moment that has passed, or assuming the worst.

use super::backbone::Backbone;
use super::directory::Unit;
use super::expiry::Expiry;
use super::peers::Census;
use super::phase::Phase;
use super::recovery::Recoveries;
use crate::id::{ReplicaId, TaskId};
use crate::plan::Plan;

#[derive(Clone, Copy)]
pub struct View<'a> {
    pub plan: &'a Plan,
    pub backbone: &'a Backbone,
    pub recoveries: &'a Recoveries,
    pub census: &'a Census,
    pub lens: Lens,
}

#[derive(Clone, Copy)]
pub enum Lens {
    Present,
    /// The moment at which an expiry began, with or without what has only just been learnt.
    Moment {
        of: Expiry,
        with_news: bool,
    },
    /// Whatever has not been heard is taken for dead. A node starts when even so nothing excludes.
    Doubting,
    /// As after a reset: no node is excluded or rebooted, nothing has been treated and no error
    /// counts.
    Reset,
}

impl View<'_> {
    pub fn through(self, lens: Lens) -> Self {
        View { lens, ..self }
    }

    /// Whether this node is excluded.
    pub fn is_excluded(&self) -> bool {
        self.census.excluded.contains(&self.plan.node.id)
    }

    /// A rule has stopped or isolated it.
    pub fn is_suspended(&self, unit: Unit) -> bool {
        self.backbone.note(unit).is_suspended() && !matches!(self.lens, Lens::Reset)
    }

    /// The replica's expiry, if that is in force.
    pub fn expiry(&self, id: ReplicaId) -> Option<Expiry> {
        self.backbone[id].expiry.filter(|expiry| match self.lens {
            Lens::Moment { of, with_news } => {
                (with_news || !self.backbone.is_news(id)) && expiry.covers(&of)
            }
            Lens::Present | Lens::Doubting | Lens::Reset => expiry.is_open(),
        })
    }

    pub fn errors(&self, id: ReplicaId) -> u32 {
        match (self.lens, self.backbone[id].expiry) {
            (Lens::Moment { with_news: false, .. }, Some(news)) if self.backbone.is_news(id) => {
                news.errors.saturating_sub(1)
            }
            (Lens::Moment { of, .. }, Some(expiry)) if expiry.covers(&of) => expiry.errors,
            (Lens::Reset, _) => 0,
            _ => self.backbone[id].errors,
        }
    }

    pub fn phase(&self, id: ReplicaId) -> Phase {
        let task = self.plan[id].task;
        let note = self.backbone.note(task.into());
        let phase = match self.backbone[id].phase {
            _ if self.expiry(id).is_some() => Phase::Expired,
            Phase::Expired => Phase::Ok,
            Phase::Absent if self.all_others_expired(task) => Phase::Expired,
            Phase::Lost if note.is_suspended() => Phase::Off,
            phase => phase,
        };
        let doubting = matches!(self.lens, Lens::Doubting);
        match phase {
            Phase::Ok if doubting && !self.is_surely_heard(task) => Phase::Expired,
            Phase::Ok | Phase::Off => phase,
            _ if note.paused && !doubting => Phase::Paused,
            Phase::Waiting if doubting => Phase::Expired,
            Phase::Lost if doubting && !self.is_surely_heard(task) => Phase::Expired,
            _ => phase,
        }
    }

    /// The task of the first of `replicas` that is in that phase.
    pub fn first_in(&self, replicas: &[ReplicaId], phase: Phase) -> Option<TaskId> {
        replicas.iter().find(|&&id| self.phase(id) == phase).map(|&id| self.plan[id].task)
    }

    /// While a plant is changed node by node, a replica that its node does not have must neither
    /// trip it nor stand in the way of a trip. So it votes only when all the real ones do.
    fn all_others_expired(&self, task: TaskId) -> bool {
        let replicas = self.plan[task].replicas.iter().copied();
        let mut real = replicas
            .filter(|&id| !matches!(self.backbone[id].phase, Phase::Absent | Phase::Lost))
            .peekable();
        real.peek().is_some() && real.all(|id| self.phase(id) == Phase::Expired)
    }

    /// A peer's last word can be nearly as old as `lost_after`, and the task long dead.
    fn is_surely_heard(&self, task: TaskId) -> bool {
        let mut replicas = self.plan[task].replicas.iter().map(|&id| &self.backbone[id]);
        replicas.any(|it| it.phase == Phase::Off || (it.phase == Phase::Ok && !it.stale))
    }

    /// Whether any replica finds all well with the task now.
    pub fn is_heard(&self, task: TaskId) -> bool {
        let mut phases = self.plan[task].replicas.iter().map(|&id| self.backbone[id].phase);
        phases.any(|phase| matches!(phase, Phase::Ok | Phase::Off))
    }
}
