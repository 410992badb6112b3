//! An operator's pause: a bypass of one task that reaches every node and always runs out (S1).

use std::time::Duration;

use super::Engine;
use super::effect::{Effects, Event, Source, Step};
use super::note::Pause;
use super::operator::Refusal;
use crate::id::{Remark, TaskId};
use crate::time::Time;

impl Engine {
    /// Pauses the task for that long from now, in place of any pause before. Zero resumes it.
    pub fn pause(
        &mut self,
        now: Time,
        task: TaskId,
        (duration, by): (Duration, Remark),
        effects: &mut dyn Effects,
    ) -> Result<(), Refusal> {
        if duration > self.plan.node.max_pause {
            return Err(Refusal::PauseTooLong);
        }
        let version = self.backbone.note(task.into()).pause.version.next(self.incarnation as u32);
        let pause = Pause { version, until: now + duration };
        self.step(now, effects, |engine, step| {
            engine.set_pause(step, task, pause, Source::Operator(by))
        });
        Ok(())
    }

    /// This node's own limit holds whatever a peer allows.
    pub(super) fn set_pause(&mut self, step: &mut Step, task: TaskId, pause: Pause, by: Source) {
        let (plan, now, note) = (step.plan, step.now, *self.backbone.note(task.into()));
        if pause.version <= note.pause.version {
            return;
        }
        let until = pause.until.min(now + plan.node.max_pause);
        let paused = until > now;
        // An ended pause excuses nothing that it did not excuse here while it lasted.
        let until = if paused || note.paused { until } else { note.pause.until };
        self.backbone.annotate(plan, task.into(), |note| {
            (note.pause, note.paused) = (Pause { until, ..pause }, paused)
        });
        if paused {
            self.recover(step, task, |recovery, _| recovery.call_off());
            step.effects.record(Event::Paused { task: plan[task].name, duration: until - now, by });
        } else if note.paused {
            step.effects.record(Event::Resumed { task: plan[task].name, by: Some(by) });
        }
        if paused || note.paused {
            self.backbone.update_own(plan, task, |replica, duty| replica.repause(duty, now));
        }
    }

    pub(super) fn end_pause(&mut self, step: &mut Step, task: TaskId) {
        self.backbone.annotate(step.plan, task.into(), |note| note.paused = false);
        step.effects.record(Event::Resumed { task: step.plan[task].name, by: None });
    }
}
