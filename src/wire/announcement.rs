//! A node's announcement as datagrams. Each is whole by itself: the node's word, and as many
//! reports as fit.

use super::codes::{FAILINGS, PHASES, STANCES, STATES, code, coded};
use super::frame::{Kind, Reader, Writer};
use super::ticket::Echoes;
use crate::engine::{Announcement, Ballot, Cause, Ledger, Mark, Tally, Trip};
use crate::id::{Name, NodeId, Remark, Tag};
use crate::time::Time;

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
        writer.flags([said.departs, said.rebooted]).u64(said.local.unwrap_or_default().0);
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
    let (digest, state, stance) =
        (Tag(reader.u64()?), coded(&STATES, reader)?, coded(&STANCES, reader)?);
    let [departs, rebooted] = reader.flags()?;
    Some(Announcement {
        from: header.from,
        incarnation: header.incarnation,
        digest,
        state,
        stance,
        departs,
        rebooted,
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
        Cause::Vote { task, votes, how } => writer
            .u8(1)
            .u8(code(&FAILINGS, *how))
            .text(task.as_str())
            .list(votes, |writer, vote| {
                writer.u8(vote.node.0).u8(code(&PHASES, vote.phase));
            }),
        Cause::Operator { by, reason } => writer.u8(2).text(by.as_str()).text(reason.as_str()),
        Cause::Rule => writer.u8(3),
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
        1 => Cause::Vote {
            how: coded(&FAILINGS, reader)?,
            task: Name::new(reader.text()?).ok()?,
            votes: reader.list(ballot)?,
        },
        2 => Cause::Operator { by: remark(reader)?, reason: remark(reader)? },
        3 => Cause::Rule,
        _ => Cause::Unknown,
    };
    Some(Trip { node, cause })
}
