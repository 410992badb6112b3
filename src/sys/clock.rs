//! The machine's clocks.

use std::time::Duration;

use nix::time::{ClockId, clock_gettime};

use crate::time::{Time, nanos};

fn read(clock: ClockId) -> Duration {
    clock_gettime(clock).expect("Linux has this clock").into()
}

/// CLOCK_MONOTONIC, on which every deadline runs.
pub fn now() -> Time {
    Time(nanos(read(ClockId::CLOCK_MONOTONIC)))
}

/// Time since 1970, for people to read. It may step either way.
pub fn wall() -> Duration {
    read(ClockId::CLOCK_REALTIME)
}
