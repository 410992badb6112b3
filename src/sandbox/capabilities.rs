//! The capabilities that the daemon keeps, each only where nothing else will do.

use nix::sys::resource::{RLIM_INFINITY, Resource, getrlimit, rlim_t, setrlimit};

use super::Reach;
use crate::sys::privilege;

const DAC_OVERRIDE: u32 = 1 << 1;
const DAC_READ_SEARCH: u32 = 1 << 2;
const IPC_LOCK: u32 = 1 << 14;
const SYS_NICE: u32 = 1 << 23;

/// Raises the limits that make a capability needless, and gives those that are left.
pub fn needed(reach: &Reach, priority: u8) -> u32 {
    let held = privilege::capabilities();
    let needs = [
        // A key or a configuration may be replaced by one that only another user can read.
        (DAC_READ_SEARCH, true),
        (DAC_OVERRIDE, held & DAC_READ_SEARCH == 0 || reach.writes_what_others_own()),
        (IPC_LOCK, !raise(Resource::RLIMIT_MEMLOCK, RLIM_INFINITY)),
        (SYS_NICE, !raise(Resource::RLIMIT_RTPRIO, priority.into())),
    ];
    needs.iter().filter(|(_, is_needed)| *is_needed).fold(0, |set, (bit, _)| set | bit) & held
}

/// Tells whether the limit is now at least `wanted`. Beyond the hard limit that takes CAP_SYS_RESOURCE.
fn raise(resource: Resource, wanted: rlim_t) -> bool {
    let raised =
        |(soft, hard): (rlim_t, rlim_t)| setrlimit(resource, soft.max(wanted), hard.max(wanted));
    getrlimit(resource).and_then(raised).is_ok()
}
