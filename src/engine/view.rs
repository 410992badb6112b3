//! The backbone as a rule sees it: now, at a moment that has passed, or assuming the worst.

use super::backbone::Backbone;
use super::expiry::Expiry;
use super::phase::Phase;
use crate::id::{ReplicaId, TaskId};
use crate::plan::Plan;
use crate::rcode::{Condition, Entity, Facts, Quantity, Standing};

#[derive(Clone, Copy)]
pub struct View<'a> {
    pub plan: &'a Plan,
    pub backbone: &'a Backbone,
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
}

impl View<'_> {
    pub fn through(self, lens: Lens) -> Self {
        View { lens, ..self }
    }

    pub fn phase(&self, id: ReplicaId) -> Phase {
        let replica = &self.backbone[id];
        match self.lens {
            Lens::Present => replica.phase,
            Lens::Moment { of, with_news } => {
                let known = replica.expiry.filter(|_| with_news || !self.backbone.is_news(id));
                match replica.phase {
                    _ if known.is_some_and(|expiry| expiry.covers(&of)) => Phase::Expired,
                    Phase::Expired => Phase::Ok,
                    phase => phase,
                }
            }
            Lens::Doubting => match replica.phase {
                Phase::Waiting => Phase::Expired,
                Phase::Lost if !self.is_heard(self.plan[id].task) => Phase::Expired,
                phase => phase,
            },
        }
    }

    /// Whether any replica finds all well with the task now.
    pub fn is_heard(&self, task: TaskId) -> bool {
        let mut phases = self.plan[task].replicas.iter().map(|&id| self.backbone[id].phase);
        phases.any(|phase| matches!(phase, Phase::Ok | Phase::Off))
    }

    fn standing(&self, id: ReplicaId) -> Standing {
        match self.phase(id) {
            Phase::Waiting | Phase::Ok | Phase::Off => Standing::Ok,
            Phase::Expired => Standing::Expired,
            Phase::Lost => Standing::Lost,
        }
    }
}

impl Facts for View<'_> {
    fn read(&self, quantity: Quantity) -> i32 {
        match quantity {
            Quantity::Count(logical, standing) => {
                let members = self.plan.replicas_of(Entity::Logical(logical));
                members.filter(|&id| self.standing(id) == standing).count() as i32
            }
            Quantity::Phase(_) | Quantity::Errors(_) => 0,
        }
    }

    fn is(&self, _: Condition, _: Entity) -> bool {
        false
    }
}
