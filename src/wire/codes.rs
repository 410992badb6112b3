//! On the wire, each of these is one byte: its place in its table.

use super::frame::Reader;
use crate::engine::{Failing, Phase, Service, Sign, Stance, State};

pub const STATES: [State; 5] =
    [State::Starting, State::Running, State::Excluded, State::Stopping, State::Recovering];
pub const STANCES: [Stance; 3] = [Stance::None, Stance::Proposing, Stance::Seconding];
pub const PHASES: [Phase; 7] = [
    Phase::Waiting,
    Phase::Ok,
    Phase::Expired,
    Phase::Off,
    Phase::Lost,
    Phase::Absent,
    Phase::Paused,
];
pub const SERVICES: [Service; 3] = [Service::Supervised, Service::Stopped, Service::Isolated];
pub const FAILINGS: [Failing; 5] = [
    Failing::Silent,
    Failing::SignedOff,
    Failing::RaisedError,
    Failing::BeatEarly,
    Failing::Unrecovered,
];
pub const SIGNS: [Sign; 3] = [Sign::Alive, Sign::Off, Sign::Error];

pub fn code<T: PartialEq>(table: &[T], value: T) -> u8 {
    table.iter().position(|known| *known == value).expect("each table is complete") as u8
}

pub fn coded<T: Copy>(table: &[T], reader: &mut Reader) -> Option<T> {
    table.get(usize::from(reader.u8()?)).copied()
}
