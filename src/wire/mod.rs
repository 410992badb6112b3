//! Datagrams: their format, their authentication and their freshness (S8). docs/wire-format.md is
//! the specification.
//!
//! Like the engine this is pure: time comes in as an argument, bytes go out through a closure, and
//! nothing is allocated after start-up.

mod announcement;
mod beat;
mod beater;
mod codes;
mod endpoint;
mod frame;
mod key;
mod peer_gate;
mod report;
mod task_gate;
mod ticket;
mod usage;

pub use beat::Pulse;
pub use beater::Beater;
pub use endpoint::{Endpoint, Health};
pub use frame::{DATAGRAM_LIMIT, MAGIC};
pub use key::{Keys, Secret};
pub use usage::{KeyUse, KeyUses, Sender};
