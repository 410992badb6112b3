//! Causes of exclusion that come from the node itself and its wiring, and not from a rule.

use super::Engine;
use super::effect::{Effects, Event, Loss, Step};
use super::message::Nodes;
use super::phase::Phase;
use super::trip::{Cause, Fault};
use crate::id::Name;
use crate::time::Time;

impl Engine {
    /// The node has a fault that lasts, or has none any more. It is excluded while it has.
    pub fn set_fault(&mut self, now: Time, fault: Option<Fault>, effects: &mut dyn Effects) {
        if fault != self.fault {
            self.step(now, effects, |engine, _| engine.fault = fault);
        }
    }

    /// The node has had a fault that is already over.
    pub fn fail(&mut self, now: Time, fault: Fault, effects: &mut dyn Effects) {
        self.step(now, effects, |engine, step| engine.exclude_for(step, fault));
    }

    fn exclude_for(&mut self, step: &mut Step, fault: Fault) {
        if step.plan.latches() {
            self.exclusion.trip_node(step, Cause::Fault { fault });
        }
    }

    /// A trip input is active, or none is any more.
    pub fn set_input(&mut self, now: Time, input: Option<Name>, effects: &mut dyn Effects) {
        if input != self.input {
            self.step(now, effects, |engine, step| {
                engine.input = input;
                if let Some(input) = input
                    && step.plan.latches()
                {
                    engine.exclusion.trip_plant(step, Cause::Input { input });
                }
            });
        }
    }

    /// Latches again for what still stands, after a reset made where it was not known.
    pub(super) fn uphold_faults(&mut self, step: &mut Step) {
        if let Some(fault) = self.fault
            && self.exclusion.latch().local_mark().is_none()
        {
            self.exclude_for(step, fault);
        }
        if let Some(input) = self.input
            && step.plan.latches()
            && self.exclusion.latch().shared().is_none()
        {
            self.exclusion.trip_plant(step, Cause::Input { input });
        }
    }

    /// The machine has been suspended. Its tasks slept too, so they have their start grace again,
    /// and what was known of the peers is as old as the sleep was long.
    pub fn wake(&mut self, now: Time, effects: &mut dyn Effects) {
        self.step(now, effects, |engine, step| {
            let plan = step.plan;
            step.effects.record(Event::Woke);
            engine.exclude_for(step, Fault::Suspend);
            let heard: Nodes = engine.peers.heard().map(|(node, _)| node).collect();
            for node in heard {
                engine.lose_peer(step, node, Loss::Silent);
            }
            for task in plan.task_ids() {
                engine.recover(step, task, |recovery, _| recovery.call_off());
                engine.backbone.update_own(plan, task, |replica, duty| {
                    if replica.phase != Phase::Off {
                        replica.start_over(duty, now, now + plan[task].start_grace);
                    }
                });
            }
        });
    }
}
