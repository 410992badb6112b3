//! The lines that connect the plant.

use std::path::PathBuf;
use std::time::Duration;

use crate::id::{Name, OutputId};

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Output {
    pub name: Name,
    pub chip: GpioChip,
    pub line: Line,
    /// The level on the pin in the safe position.
    pub safe: Level,
    /// How long after a trip it goes safe.
    pub delay: Duration,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum GpioChip {
    Label(String),
    Path(PathBuf),
    Simulated(PathBuf),
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Line {
    Offset(u32),
    Name(String),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Level {
    Low,
    High,
}

/// A set of a plan's outputs.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct OutputSet(u64);

impl OutputSet {
    pub const EMPTY: OutputSet = OutputSet(0);

    pub fn contains(self, output: OutputId) -> bool {
        self.0 & (1 << output.0) != 0
    }
}

impl FromIterator<OutputId> for OutputSet {
    fn from_iter<I: IntoIterator<Item = OutputId>>(outputs: I) -> OutputSet {
        OutputSet(outputs.into_iter().fold(0, |set, output| set | 1 << output.0))
    }
}
