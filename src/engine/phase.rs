//! The states of a node and the phases of a replica.

use std::fmt;

use serde::{Deserialize, Serialize};

/// A node's state.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum State {
    Starting,
    Running,
    Excluded,
    /// The daemon is ending, and its outputs are on their way to safe.
    Stopping,
}

/// A replica's phase.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Phase {
    /// It has not heard its task yet.
    Waiting,
    Ok,
    Expired,
    /// Its task is optional and not running.
    Off,
    /// It is a peer's, and has no vote to give.
    Lost,
}

impl fmt::Display for State {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.serialize(f)
    }
}

impl fmt::Display for Phase {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.serialize(f)
    }
}
