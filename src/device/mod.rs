//! Watchdog chips and GPIO lines, real and simulated, and the socket to systemd.
//!
//! A device is simulated only where the plan says so. Opening may block and allocate; feeding and
//! setting never allocate.

pub mod gpio;
pub mod kernel;
pub mod systemd;
mod trace;
pub mod watchdog;

use std::fmt::Display;
use std::io;

use nix::errno::Errno;

fn errno(error: io::Error) -> Errno {
    error.raw_os_error().map_or(Errno::EIO, Errno::from_raw)
}

/// For messages that say what does exist.
fn listed(items: impl IntoIterator<Item = impl Display>) -> String {
    let items: Vec<String> = items.into_iter().map(|item| item.to_string()).collect();
    if items.is_empty() { "none".into() } else { items.join(", ") }
}
