//! Rebooting this node on a rule's order. While that cures nothing, each reboot waits longer than the
//! last, and in the end they are given up (S10).

use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::effect::{Deed, Event, Memory, Step};
use crate::plan::{LONGEST_TIME, Plan, Probe};
use crate::time::Time;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Reboot {
    /// The reboots on record are forgotten at this time, unless another is ordered first.
    Probation(Time),
    /// One has been ordered, and is put off until then.
    Waiting(Time),
    /// A probation whose wait is over, so the next order is carried out at once.
    Reprieve(Time),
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
        match self {
            Reboot::Probation(end) | Reboot::Waiting(end) | Reboot::Reprieve(end) => end,
            Reboot::Ordered | Reboot::UnderWay | Reboot::GivenUp => Time::NEVER,
        }
    }

    pub fn order(&mut self, step: &mut Step, memory: &mut Memory) {
        let (reboots, node) = (memory.reboots, &step.plan.node);
        let wait = match self {
            Reboot::Probation(_) => wait_after(reboots, node.reboot_wait),
            Reboot::Reprieve(_) => Duration::ZERO,
            _ => return,
        };
        if reboots >= node.max_reboots {
            *self = Reboot::GivenUp;
            step.effects.record(Event::RebootGivenUp { reboots });
        } else if !wait.is_zero() {
            *self = Reboot::Waiting(step.now + wait);
            step.effects.record(Event::RebootPutOff { reboots, wait });
        } else {
            *self = Reboot::Ordered;
            memory.reboots += 1;
            memory.rebooting = true;
            step.effects.record(Event::Rebooting { reboots: memory.reboots });
        }
    }

    pub fn has_waited(self, now: Time) -> bool {
        matches!(self, Reboot::Waiting(end) if now >= end)
    }

    pub fn end_wait(&mut self, step: &mut Step, memory: &mut Memory, is_still_wanted: bool) {
        *self = Reboot::Reprieve(step.now + step.plan.node.healthy_for);
        match is_still_wanted {
            true => self.order(step, memory),
            false => step.effects.record(Event::RebootCalledOff),
        }
    }

    pub fn proceed(&mut self, step: &mut Step, memory: &mut Memory, outputs_safe: bool) {
        match *self {
            Reboot::Probation(end) | Reboot::Reprieve(end) if step.now >= end => {
                self.forget(memory)
            }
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

/// None before the first reboot in a row, and twice as long after each further one.
fn wait_after(reboots: u32, first: Duration) -> Duration {
    let doubled = |times| first.saturating_mul(2u32.saturating_pow(times)).min(LONGEST_TIME);
    reboots.checked_sub(1).map_or(Duration::ZERO, doubled)
}
