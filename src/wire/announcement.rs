//! A node's announcement as datagrams. Each is whole by itself: the node's word, and as many
//! reports as fit.

use std::time::Duration;

use super::frame::{Kind, Reader, Writer};
use super::ticket::Echoes;
use crate::engine::{
    Announcement, Ballot, Cause, Expiry, Ledger, Mark, Phase, Report, Stamp, Stance, State, Tally,
    Trip,
};
use crate::id::{Name, NodeId, Remark, Tag};
use crate::time::{Time, nanos};

/// The longest that a report can be.
pub const REPORT_LIMIT: usize = 2 + 8 + 1 + 1 + 4 + 8 + 8 + 16;

// On the wire, each of these is its place here.
const STATES: [State; 4] = [State::Starting, State::Running, State::Excluded, State::Stopping];
const STANCES: [Stance; 3] = [Stance::None, Stance::Proposing, Stance::Seconding];
const PHASES: [Phase; 5] = [Phase::Waiting, Phase::Ok, Phase::Expired, Phase::Off, Phase::Lost];

fn code<T: PartialEq>(table: &[T], value: T) -> u8 {
    table.iter().position(|known| *known == value).expect("each table is complete") as u8
}

fn coded<T: Copy>(table: &[T], reader: &mut Reader) -> Option<T> {
    table.get(usize::from(reader.u8()?)).copied()
}

/// What it takes to judge whether an announcement is fresh.
pub struct Header {
    pub from: NodeId,
    pub incarnation: u64,
    pub sent: Time,
    pub echoes: Echoes,
}

impl Header {
    pub fn read(reader: &mut Reader) -> Option<Header> {
        let (from, incarnation, sent) = (reader.node()?, reader.u64()?, reader.time()?);
        Some(Header { from, incarnation, sent, echoes: Echoes::read(reader)? })
    }
}

/// A datagram with room left for reports.
pub fn begin(said: &Announcement, sent: Time, echoes: &Echoes) -> Writer {
    let node = |writer: &mut Writer, node: &NodeId| {
        writer.u8(node.0);
    };
    let mut writer = Writer::new(Kind::Announcement);
    writer.u8(said.from.0).u64(said.incarnation).u64(sent.0);
    echoes.write(&mut writer);
    writer.part(|writer| {
        writer.u64(said.digest.0).u8(code(&STATES, said.state)).u8(code(&STANCES, said.stance));
        writer.flags([said.departs]).u64(said.local.unwrap_or_default().0);
        write_tally(writer, said.ledger.voted);
        writer.list(&said.ledger.nodes, |writer, &(node, tally)| {
            write_tally(writer.u8(node.0), tally)
        });
        writer.list(&said.hears, node).list(&said.vouches, node);
        writer.part(|writer| said.trip.iter().for_each(|trip| write_trip(writer, trip)));
    });
    writer
}

/// Reads what follows the header, and leaves `reader` at the reports.
pub fn read(header: &Header, reader: &mut Reader) -> Option<Announcement> {
    let reader = &mut reader.part()?;
    Some(Announcement {
        from: header.from,
        incarnation: header.incarnation,
        digest: Tag(reader.u64()?),
        state: coded(&STATES, reader)?,
        stance: coded(&STANCES, reader)?,
        departs: reader.flags::<1>()?[0],
        local: Some(Mark(reader.u64()?)).filter(|&mark| mark != Mark::default()),
        ledger: Ledger {
            voted: read_tally(reader)?,
            nodes: reader.list(|reader| Some((reader.node()?, read_tally(reader)?)))?,
        },
        hears: reader.list(Reader::node)?,
        vouches: reader.list(Reader::node)?,
        trip: read_trip(&mut reader.part()?),
    })
}

fn write_tally(writer: &mut Writer, tally: Tally) {
    writer.u64(tally.raised.0).u64(tally.cleared.0);
}

fn read_tally(reader: &mut Reader) -> Option<Tally> {
    Some(Tally { raised: Mark(reader.u64()?), cleared: Mark(reader.u64()?) })
}

fn write_trip(writer: &mut Writer, trip: &Trip) {
    writer.u8(trip.node.0);
    match &trip.cause {
        Cause::Vote { task, votes } => {
            writer.u8(1).text(task.as_str()).list(votes, |writer, vote| {
                writer.u8(vote.node.0).u8(code(&PHASES, vote.phase));
            })
        }
        Cause::Operator { by, reason } => writer.u8(2).text(by.as_str()).text(reason.as_str()),
        // The other causes never hold for the plant.
        Cause::UncleanEnd | Cause::StateLost | Cause::OutputFailed { .. } | Cause::Unknown => {
            writer.u8(0)
        }
    };
}

fn read_trip(reader: &mut Reader) -> Option<Trip> {
    let ballot =
        |reader: &mut Reader| Some(Ballot { node: reader.node()?, phase: coded(&PHASES, reader)? });
    let remark = |reader: &mut Reader| Remark::new(reader.text()?).ok();
    let node = reader.node()?;
    let cause = match reader.u8()? {
        1 => Cause::Vote { task: Name::new(reader.text()?).ok()?, votes: reader.list(ballot)? },
        2 => Cause::Operator { by: remark(reader)?, reason: remark(reader)? },
        _ => Cause::Unknown,
    };
    Some(Trip { node, cause })
}

/// An expiry's start travels as its age, since the nodes share no clock.
pub fn write_report(writer: &mut Writer, report: &Report, sent: Time) {
    writer.part(|writer| {
        let stamp = report.expiry.and_then(|expiry| expiry.stamp);
        writer.u64(report.replica.0).u8(code(&PHASES, report.phase));
        writer.flags([report.expiry.is_some(), stamp.is_some()]);
        if let Some(Expiry { number, start, length, .. }) = report.expiry {
            writer.u32(number).u64(nanos(sent - start)).u64(length.map_or(0, nanos));
        }
        if let Some(Stamp { clock, at }) = stamp {
            writer.u64(clock).u64(at.0);
        }
    });
}

/// The reports that make sense, with their times moved to this node's clock.
pub fn reports(mut reader: Reader<'_>, heard: Time) -> impl Iterator<Item = Report> {
    std::iter::from_fn(move || reader.part()).filter_map(move |part| read_report(part, heard))
}

fn read_report(mut reader: Reader, heard: Time) -> Option<Report> {
    let (replica, phase) = (Tag(reader.u64()?), coded(&PHASES, &mut reader)?);
    let [has_expiry, has_stamp] = reader.flags()?;
    let mut expiry = None;
    if has_expiry {
        let (number, age, length) = (reader.u32()?, reader.u64()?, reader.u64()?);
        expiry = Some(Expiry {
            number,
            start: heard - Duration::from_nanos(age),
            length: (length != 0).then(|| Duration::from_nanos(length)),
            stamp: if has_stamp {
                Some(Stamp { clock: reader.u64()?, at: reader.time()? })
            } else {
                None
            },
        });
    }
    let is_open = expiry.is_some_and(|expiry| expiry.is_open());
    (phase != Phase::Lost && is_open == (phase == Phase::Expired)).then_some(Report {
        replica,
        phase,
        expiry,
    })
}
