//! How a node tells the world outside: by commands, and through `export`.

use std::fmt;
use std::net::SocketAddr;
use std::time::Duration;

use serde::Serialize;

use super::Command;
use crate::id::Name;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Hook {
    pub on: Vec<Occasion>,
    pub command: Command,
    pub timeout: Duration,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Occasion {
    Trip,
    Reset,
    /// The node has faults, and not as many as was last told.
    Degraded,
    /// It has none any more.
    Mended,
}

impl Occasion {
    pub fn is_of_faults(self) -> bool {
        matches!(self, Occasion::Degraded | Occasion::Mended)
    }
}

impl fmt::Display for Occasion {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.serialize(f)
    }
}

/// At least one of the two addresses is given.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Export {
    pub metrics: Option<SocketAddr>,
    pub modbus: Option<SocketAddr>,
    /// Who it becomes if it is started as root.
    pub user: String,
    /// Absent where the registers follow the order of the file.
    pub tasks: Option<Places>,
    pub outputs: Option<Places>,
}

/// Names in the order of their Modbus registers, with the places that are left empty.
pub type Places = Vec<Option<Name>>;
