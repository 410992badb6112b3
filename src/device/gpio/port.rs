//! Some lines of one chip, which are requested together and reached through one descriptor.

use nix::errno::Errno;

use crate::plan::Level;

/// A line's place in its port.
pub type Slot = u8;

/// So that the levels of a whole port fit one atomic word.
pub const MOST_LINES: usize = 32;

pub trait Port: Send {
    /// Sets the lines that `levels` has, and no others.
    fn write(&mut self, levels: Levels) -> Result<(), Errno>;

    /// Only a simulation leaves lines out: those that have never had a level.
    fn read(&mut self) -> Result<Levels, Errno>;

    /// Takes account of what another process may have written. A real chip knows that by itself.
    fn catch_up(&mut self) {}
}

/// The levels of some of a port's lines.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Levels {
    /// A bit for each slot that has a level.
    pub mask: u32,
    pub high: u32,
}

impl Levels {
    pub const NONE: Levels = Levels { mask: 0, high: 0 };

    pub fn get(self, slot: Slot) -> Option<Level> {
        let level = if self.high & (1 << slot) == 0 { Level::Low } else { Level::High };
        (self.mask & (1 << slot) != 0).then_some(level)
    }

    pub fn set(&mut self, slot: Slot, level: Level) {
        self.mask |= 1 << slot;
        self.high = self.high & !(1 << slot) | u32::from(level == Level::High) << slot;
    }

    pub fn pack(self) -> u64 {
        u64::from(self.mask) << 32 | u64::from(self.high)
    }

    pub fn unpack(word: u64) -> Levels {
        Levels { mask: (word >> 32) as u32, high: word as u32 }
    }
}

impl FromIterator<(Slot, Level)> for Levels {
    fn from_iter<I: IntoIterator<Item = (Slot, Level)>>(lines: I) -> Levels {
        let mut levels = Levels::NONE;
        lines.into_iter().for_each(|(slot, level)| levels.set(slot, level));
        levels
    }
}
