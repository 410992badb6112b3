//! Rebooting this node on a rule's order, and giving that up when it cures nothing (S10).

use serde::{Deserialize, Serialize};

use super::effect::{Deed, Event, Memory, Step};
use crate::plan::{Plan, Probe};
use crate::time::Time;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Reboot {
    /// The reboots on record are forgotten at this time, unless another is ordered first.
    Probation(Time),
    /// The outputs are on their way to safe.
    Ordered,
    UnderWay,
    GivenUp,
}

impl Reboot {
    /// A failure at start-up shows only after the start grace, a file's age and the restarts, so the
    /// healthy time counts from then.
    pub fn at_start(plan: &Plan, memory: &mut Memory, now: Time) -> Reboot {
        memory.rebooting = false;
        let slowest = plan.tasks.iter().map(|task| {
            task.start_grace
                + task.restart.as_ref().map(|restart| restart.within).unwrap_or_default()
        });
        let ages = plan.own_checks().filter_map(|check| match check.probe {
            Probe::File { max_age, .. } => max_age,
            _ => None,
        });
        let showing = slowest.max().unwrap_or_default() + ages.max().unwrap_or_default();
        let end = now + showing + plan.node.healthy_for;
        Reboot::Probation(if memory.reboots > 0 { end } else { Time::NEVER })
    }

    pub fn is_certain(self) -> bool {
        matches!(self, Reboot::Ordered | Reboot::UnderWay)
    }

    pub fn next_due(self) -> Time {
        if let Reboot::Probation(end) = self { end } else { Time::NEVER }
    }

    pub fn order(&mut self, step: &mut Step, memory: &mut Memory) {
        let Reboot::Probation(_) = self else { return };
        if memory.reboots >= step.plan.node.max_reboots {
            *self = Reboot::GivenUp;
            step.effects.record(Event::RebootGivenUp { reboots: memory.reboots });
        } else {
            *self = Reboot::Ordered;
            memory.reboots += 1;
            memory.rebooting = true;
            step.effects.record(Event::Rebooting { reboots: memory.reboots });
        }
    }

    pub fn proceed(&mut self, step: &mut Step, memory: &mut Memory, outputs_safe: bool) {
        match *self {
            Reboot::Probation(end) if step.now >= end => self.forget(memory),
            Reboot::Ordered if outputs_safe => {
                *self = Reboot::UnderWay;
                step.effects.order(Deed::Reboot);
            }
            _ => {}
        }
    }

    pub fn forget(&mut self, memory: &mut Memory) {
        if !self.is_certain() {
            *self = Reboot::Probation(Time::NEVER);
            memory.reboots = 0;
        }
    }
}
