//! A trip input or a reset button, debounced.
//!
//! A line that cannot be read counts as active, which trips, and spoils a press, which then resets
//! nothing.

use std::ops::RangeInclusive;
use std::time::Duration;

use super::bank::Sample;
use super::port::Slot;
use crate::id::InputId;
use crate::plan::{Does, Input, Level};
use crate::time::Time;

/// Shorter is noise or a knock, and longer is a button that was jammed and has come free.
const PROPER_PRESS: RangeInclusive<Duration> = Duration::from_millis(100)..=Duration::from_secs(5);

pub struct Switch {
    pub input: InputId,
    does: Does,
    slot: Slot,
    active: Level,
    debounce: Duration,
    /// Absent until the first sample, which is believed at once.
    pub is_active: Option<bool>,
    /// Since when every sample has said otherwise.
    differs_since: Option<Time>,
    /// The start of a press that was seen to begin, and could be read throughout.
    pressed: Option<Time>,
    was_released: bool,
}

impl Switch {
    pub fn new(id: InputId, slot: Slot, input: &Input) -> Switch {
        Switch {
            input: id,
            does: input.does,
            slot,
            active: input.active,
            debounce: input.debounce,
            is_active: None,
            differs_since: None,
            pressed: None,
            was_released: false,
        }
    }

    pub fn see(&mut self, Sample { at, levels }: Sample) {
        let seems_active = levels.map_or(true, |levels| levels.get(self.slot) == Some(self.active));
        let differs = *self.is_active.get_or_insert(seems_active) != seems_active;
        self.differs_since = if differs { self.differs_since.or(Some(at)) } else { None };
        if let Some(since) = self.differs_since.take_if(|since| at - *since >= self.debounce) {
            self.is_active = Some(seems_active);
            let began = std::mem::replace(&mut self.pressed, seems_active.then_some(since));
            self.was_released |= began.is_some_and(|began| PROPER_PRESS.contains(&(since - began)));
        }
        if levels.is_err() {
            self.pressed = None;
        }
    }

    pub fn spoil_press(&mut self) {
        (self.pressed, self.was_released) = (None, false);
    }

    pub fn trips(&self) -> bool {
        self.does == Does::Trip && self.is_active == Some(true)
    }

    /// True once for each proper press.
    pub fn resets(&mut self) -> bool {
        std::mem::take(&mut self.was_released) && self.does == Does::Reset
    }
}
