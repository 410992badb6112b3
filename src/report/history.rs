//! The stored state and events. Both are JSON, so that a later release can add to them.

use std::collections::BTreeMap;
use std::fmt;

use serde::{Deserialize, Serialize};

use crate::engine::Memory;
use crate::id::Name;
use crate::store::{Contents, Found};

/// The state in the store. Times are UTC in RFC 3339, and only for people to read.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Record {
    pub memory: Memory,
    /// Set before any output can leave safe, and cleared only by an orderly stop (S5).
    pub running: bool,
    /// The kernel's name for the boot in which this was written.
    pub boot: String,
    /// The chip has been asked whether it caused this boot. It gives the same answer to every
    /// daemon of the boot, so it is asked once.
    pub chip_asked: bool,
    pub watchdog_resets: u64,
    pub tripped_at: Option<String>,
    pub last_ending: Option<Ending>,
    /// In this boot, with no steady run between them.
    #[serde(default)]
    pub crashes: Option<Crashes>,
    /// The chip is to be left alone until then, in nanoseconds of this boot.
    #[serde(default)]
    pub reset_due_until: Option<u64>,
    #[serde(default)]
    pub selftests: Selftests,
    /// The chip is being starved on purpose.
    #[serde(default)]
    pub testing_reset: bool,
}

impl Record {
    fn from_store(contents: &Contents) -> Option<Record> {
        match &contents.state {
            Found::State(bytes) => serde_json::from_slice(bytes).ok(),
            Found::New | Found::Blank | Found::Damaged { .. } => None,
        }
    }

    /// Whether the store holds a state that passes its checksum and is no record.
    pub fn is_illegible(contents: &Contents) -> bool {
        matches!(contents.state, Found::State(_)) && Record::from_store(contents).is_none()
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Crashes {
    pub count: u32,
    /// When the first was noticed, in nanoseconds of this boot.
    pub since: u64,
}

/// The last result of each kind that has been run.
pub type Selftests = BTreeMap<Selftest, Proof>;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Selftest {
    Replicas,
    Outputs,
    Reset,
}

impl fmt::Display for Selftest {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.serialize(f)
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Proof {
    pub time: String,
    pub passed: bool,
    pub summary: String,
}

/// A run of the daemon, or of the machine, that did not end in order.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Ending {
    pub kind: EndingKind,
    /// When the next start found out.
    pub noticed: String,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum EndingKind {
    WatchdogReset,
    Rebooted,
    DaemonDied,
    StateLost,
    /// The machine went down, and nothing says why.
    #[serde(other)]
    Unknown,
}

/// One event.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Entry {
    /// Counts on across starts.
    pub number: u64,
    pub time: String,
    pub severity: Severity,
    pub kind: String,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub task: Option<Name>,
    pub message: String,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Severity {
    Info,
    Warning,
    Error,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct History {
    /// Absent if none has been stored, or it cannot be read.
    pub record: Option<Record>,
    /// Oldest first.
    pub events: Vec<Entry>,
}

impl History {
    pub fn from_store(contents: &Contents) -> History {
        let events = contents.events.iter().filter_map(|bytes| serde_json::from_slice(bytes).ok());
        History { record: Record::from_store(contents), events: events.collect() }
    }
}
