//! Carries out the engine's effects, on the loop.

use std::time::Duration;

use super::lanes::{LoopEnd, Vitals};
use crate::device::gpio::Panel;
use crate::engine::{Deed, Effects, Event, Memory};
use crate::plan::OutputSet;
use crate::sys::clock;
use crate::time::Time;

/// How soon a memory that found its queue full is tried again.
const RETRY_AFTER: Duration = Duration::from_millis(20);

pub struct Hands {
    pub lanes: LoopEnd,
    pub vitals: Vitals,
    panel: Panel,
    /// The last that the office was given.
    remembered: Option<Memory>,
    retry: Time,
    /// Something is queued of which the office has not been told.
    pub has_mail: bool,
    pub reboot_ordered: bool,
}

impl Hands {
    pub fn new(panel: Panel, lanes: LoopEnd) -> Hands {
        Hands {
            lanes,
            vitals: Vitals::default(),
            panel,
            remembered: None,
            retry: Time::NEVER,
            has_mail: false,
            reboot_ordered: false,
        }
    }

    pub fn next_due(&self) -> Time {
        self.retry.min(self.panel.next_due())
    }

    pub fn tend(&mut self, now: Time) {
        if now >= self.retry {
            self.retry = Time::NEVER;
        }
        self.vitals.output_failure = self.panel.tend(now).failure;
        self.vitals.running = self.panel.applied();
    }

    /// Queues the memory if it has changed.
    pub fn remember(&mut self, now: Time, memory: &Memory) {
        if self.remembered.as_ref() == Some(memory) {
            return;
        }
        match self.lanes.memories.push(memory.clone()) {
            Ok(()) => (self.remembered, self.has_mail) = (Some(memory.clone()), true),
            Err(_) => self.retry = self.retry.min(now + RETRY_AFTER),
        }
    }

    pub fn wake_office(&mut self) {
        if std::mem::take(&mut self.has_mail) {
            // Writing to an eventfd fails only when it is already sure to wake its reader.
            let _ = self.lanes.office.wake();
        }
    }
}

impl Effects for Hands {
    fn drive(&mut self, running: OutputSet) {
        self.panel.drive(clock::now(), running);
    }

    fn order(&mut self, deed: Deed) {
        self.has_mail = true;
        self.reboot_ordered |= deed == Deed::Reboot;
        self.vitals.dropped_deeds += u64::from(self.lanes.deeds.push(deed).is_err());
    }

    fn record(&mut self, event: Event) {
        self.has_mail = true;
        self.vitals.dropped_events +=
            u64::from(self.lanes.events.push((clock::now(), event)).is_err());
    }
}
