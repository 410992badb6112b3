//! The machine's clocks.

use std::time::Duration;
use std::{fs, io};

use nix::time::{ClockId, clock_gettime};

use crate::id::Tag;
use crate::time::Time;

fn read(clock: ClockId) -> Duration {
    clock_gettime(clock).expect("Linux has this clock").into()
}

/// CLOCK_MONOTONIC, on which every deadline runs.
#[inline] // It is most of a local beat.
pub fn now() -> Time {
    // SAFETY: zeros are a valid time, and the call writes nothing but that structure.
    let time = unsafe {
        let mut time: libc::timespec = std::mem::zeroed();
        libc::clock_gettime(libc::CLOCK_MONOTONIC, &mut time);
        time
    };
    Time(time.tv_sec as u64 * 1_000_000_000 + time.tv_nsec as u64)
}

/// How long the machine has been suspended since it booted, to a millisecond.
pub fn slept() -> Duration {
    loop {
        let (before, since_boot, after) = (now(), read(ClockId::CLOCK_BOOTTIME), now());
        // A stall between two readings would pass for sleep.
        if after - before < Duration::from_millis(1) {
            return since_boot.saturating_sub(before - Time::ZERO);
        }
    }
}

/// Time since 1970, for people to read. It may step either way.
pub fn wall() -> Duration {
    read(ClockId::CLOCK_REALTIME)
}

/// The kernel's name for this boot.
pub fn boot_id() -> io::Result<String> {
    const PATH: &str = "/proc/sys/kernel/random/boot_id";
    let named =
        |error: io::Error| io::Error::new(error.kind(), format!("cannot read {PATH}: {error}"));
    fs::read_to_string(PATH).map(|id| id.trim().to_owned()).map_err(named)
}

/// Equal for two processes exactly when their readings of [`now`] can be compared: the same boot,
/// and the same offsets where time namespaces are in use.
pub fn identity() -> io::Result<u64> {
    let offsets = fs::read_to_string("/proc/self/timens_offsets").unwrap_or_default();
    Ok(Tag::of(&(boot_id()? + &offsets)).0)
}
