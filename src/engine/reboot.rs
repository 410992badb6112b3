//! Rebooting this node on a rule's order. While that cures nothing, each reboot waits longer than the
//! last, and in the end they are given up (S10).

use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::Engine;
use super::effect::{Deed, Event, Memory, Step};
use crate::id::Name;
use crate::plan::{LONGEST_TIME, Plan, Probe};
use crate::rcode::{Action, Condition};
use crate::time::Time;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Reboot {
    /// The reboots on record are forgotten at this time, unless another is ordered first.
    Probation(Time),
    /// One has been ordered for that task's sake, and is put off. The probation is suspended.
    Waiting {
        until: Time,
        about: Option<Name>,
        probation: Time,
    },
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
            Reboot::Probation(end) | Reboot::Waiting { until: end, .. } => end,
            Reboot::Ordered | Reboot::UnderWay | Reboot::GivenUp => Time::NEVER,
        }
    }

    /// `about` is the task that the rule blames.
    pub fn order(&mut self, step: &mut Step, memory: &mut Memory, about: Option<Name>) {
        let Reboot::Probation(probation) = *self else { return };
        let (reboots, node) = (memory.reboots, &step.plan.node);
        let wait = wait_after(reboots, node.reboot_wait);
        if wait.is_zero() || reboots >= node.max_reboots {
            return self.begin(step, memory);
        }
        *self = Reboot::Waiting { until: step.now + wait, about, probation };
        step.effects.record(Event::RebootPutOff { reboots, wait });
    }

    fn begin(&mut self, step: &mut Step, memory: &mut Memory) {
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

    /// The probation never ends sooner for it, or a slower failure would find the count forgotten.
    fn call_off(&mut self, step: &mut Step) {
        if let Reboot::Waiting { probation, .. } = *self {
            *self = Reboot::Probation(probation.max(step.now + step.plan.node.healthy_for));
            step.effects.record(Event::RebootCalledOff);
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

    /// Where nothing latches a reset is never refused, and so is no sign that the cause has gone.
    pub fn reset(&mut self, step: &mut Step, memory: &mut Memory) {
        if step.plan.latches() {
            self.call_off(step);
        }
        self.forget(memory);
    }

    fn forget(&mut self, memory: &mut Memory) {
        if let Reboot::Probation(_) | Reboot::GivenUp = self {
            *self = Reboot::Probation(Time::NEVER);
            memory.reboots = 0;
        }
    }
}

impl Engine {
    /// Decides on a reboot that is put off. The rules must have seen all that came before now.
    pub(super) fn tend_reboot(&mut self, step: &mut Step) {
        let Reboot::Waiting { until, about, .. } = self.reboot else { return };
        let (plan, action) = (step.plan, Action::Reboot(step.plan.node.id));
        let task = about.and_then(|name| plan.task_named(name.as_str()));
        let is_paused = task.is_some_and(|task| self.backbone.note(task.into()).paused);
        let is_chosen = || self.rules.are_choosing(plan, action);
        if self.is_hands_off() || (is_paused && !is_chosen()) {
            return self.reboot.call_off(step);
        }
        if step.now >= until {
            // A rule that also stops the task, or removes its errors, has made its own guard false.
            let is_down = task.is_some_and(|task| !self.view().task_is(Condition::Running, task));
            match is_chosen() || (is_down && plan.actions().any(|it| it == action)) {
                true => self.reboot.begin(step, &mut self.exclusion.memory),
                false => self.reboot.call_off(step),
            }
        }
    }
}

/// None before the first reboot in a row, and twice as long after each further one.
fn wait_after(reboots: u32, first: Duration) -> Duration {
    let doubled = |times| first.saturating_mul(2u32.saturating_pow(times)).min(LONGEST_TIME);
    reboots.checked_sub(1).map_or(Duration::ZERO, doubled)
}
