//! The truth that travels beside a datagram.

use crate::engine::Sign;
use crate::time::Time;

#[derive(Clone, Copy)]
pub enum Label {
    Beat {
        made: Time,
        sign: Sign,
        answers: bool,
    },
    Challenge,
    /// With when its sender may last have heard the task, and whether it may be party to a motion.
    Announcement {
        heard: Time,
        knows: Knowledge,
        holds_vote: bool,
    },
}

/// Of trips, each a bit.
pub type Set = u128;

/// All that may have reached a node.
#[derive(Clone, Copy, Default)]
pub struct Knowledge {
    pub trips: Set,
    /// Those that were offered to it as trips of the plant.
    pub offered: Set,
    /// A bit for each reset.
    pub resets: u64,
}

impl Knowledge {
    pub fn learn(&mut self, other: Knowledge) {
        self.trips |= other.trips;
        self.offered |= other.offered;
        self.resets |= other.resets;
    }
}
