//! `plantwd why`

use std::process::ExitCode;
use std::time::UNIX_EPOCH;

use serde::Serialize;

use super::context::Context;
use super::events;
use super::failure::Outcome;
use super::table::section;
use crate::engine::Phase;
use crate::report::{Ending, Entry, History, TripStatus, words};
use crate::store::crash;

/// Enough to show a peer lost, a miss and a sign-off before a trip.
const EVENTS_BEFORE: usize = 6;
const CRASH_RECORDS: usize = 3;

#[derive(Serialize)]
struct Story {
    /// Whether a daemon answered; otherwise this comes from the stored state.
    daemon: bool,
    /// With no daemon: the last one left its mark of running behind.
    unclean: bool,
    latches: Vec<TripStatus>,
    last_trip: Option<TripStatus>,
    /// The last trip's own event, and those just before it.
    leading_up: Vec<Entry>,
    /// The reset that followed it.
    reset: Option<Entry>,
    last_ending: Option<Ending>,
    /// By rule, with no healthy time since.
    reboots: u32,
    /// The event of giving them up.
    gave_up: Option<Entry>,
    kernel_crashes: Vec<Crash>,
}

#[derive(Serialize)]
struct Crash {
    path: String,
    time: Option<String>,
    headline: Option<String>,
}

pub fn run(context: &Context) -> Outcome {
    let (History { record, events }, daemon) = context.history(0)?;
    let record = record.unwrap_or_default();
    let after_trip =
        events.iter().rposition(|entry| entry.kind == "trip").map_or(0, |place| place + 1);
    let (before, after) = events.split_at(after_trip);
    let crashes = crash::records().into_iter().take(CRASH_RECORDS).map(|crash| Crash {
        path: crash.path.display().to_string(),
        time: crash
            .written
            .and_then(|time| time.duration_since(UNIX_EPOCH).ok())
            .map(words::timestamp),
        headline: crash.headline,
    });
    let last_trip = record.memory.last_trip.as_ref();
    let story = Story {
        daemon,
        unclean: !daemon && record.running,
        latches: record
            .memory
            .latch
            .trips()
            .map(|(scope, trip)| TripStatus::new(scope, trip, None))
            .collect(),
        last_trip: last_trip
            .map(|(scope, trip)| TripStatus::new(*scope, trip, record.tripped_at.clone())),
        leading_up: before[before.len().saturating_sub(EVENTS_BEFORE + 1)..].to_vec(),
        reset: after.iter().find(|entry| entry.kind == "reset").cloned(),
        reboots: record.memory.reboots,
        gave_up: events
            .iter()
            .rfind(|entry| entry.kind.starts_with("reboot"))
            .filter(|entry| entry.kind == "reboot_given_up" && record.memory.reboots > 0)
            .cloned(),
        last_ending: record.last_ending,
        kernel_crashes: crashes.collect(),
    };
    context.report(&story, || story.lines())?;
    Ok(ExitCode::SUCCESS)
}

impl Story {
    fn lines(&self) -> Vec<String> {
        let mut lines = Vec::new();
        if !self.daemon {
            let how = if self.unclean { ", and the last one did not stop in order" } else { "" };
            lines.push(format!("No daemon answers{how}. This is from the stored state."));
        }
        let ending = self.last_ending.as_ref().map(|Ending { kind, noticed }| {
            format!("Before the start at {noticed}, {}.", words::ending(*kind))
        });
        // How the last run ended comes first where it is the very cause of the trip.
        let is_cause = self.last_trip.as_ref().is_none_or(|trip| trip.kind == "unclean_end");
        lines.extend(ending.clone().filter(|_| is_cause));
        match &self.last_trip {
            None => lines.push("No trip is on record.".into()),
            Some(trip) => self.tell_trip(trip, &mut lines),
        }
        lines.extend(
            ending.filter(|_| !is_cause).into_iter().flat_map(|line| [String::new(), line]),
        );
        if self.reboots > 0 {
            lines.push(format!(
                "Rules have ordered {} in a row.",
                words::count(self.reboots.into(), "reboot")
            ));
        }
        lines.extend(
            self.gave_up.iter().map(|entry| format!("At {}: {}.", entry.time, entry.message)),
        );
        lines.extend(section(
            ["KERNEL CRASH RECORD", "WRITTEN", "SAYS"],
            self.kernel_crashes.iter().map(|Crash { path, time, headline }| {
                [
                    path.clone(),
                    time.clone().unwrap_or_default(),
                    headline.clone().unwrap_or_default(),
                ]
            }),
        ));
        lines
    }

    fn tell_trip(&self, trip: &TripStatus, lines: &mut Vec<String>) {
        let time = trip.time.as_deref().unwrap_or("an unknown time");
        lines.push(format!("The last trip was at {time}: {}.", trip.cause));
        lines.push(format!("Node {} decided it, for {}.", trip.node, words::scope(trip.scope)));
        for other in self.latches.iter().filter(|latch| latch.cause != trip.cause) {
            lines.push(format!(
                "Also latched, for {}: {}.",
                words::scope(other.scope),
                other.cause
            ));
        }
        lines.push(match &self.reset {
            _ if !self.latches.is_empty() => {
                "It is still latched: once the cause has gone, run `plantwd reset`.".into()
            }
            Some(reset) => format!("It ended at {}: {}.", reset.time, reset.message),
            None => "It has been reset.".into(),
        });
        lines.extend(section(
            ["REPLICA ON", "VOTE"],
            trip.votes.iter().map(|vote| {
                let said = match vote.phase {
                    Phase::Expired => "to trip: it had expired",
                    Phase::Ok => "none to trip yet",
                    Phase::Waiting | Phase::Off => "none: it had not heard the task",
                    Phase::Lost => "none: it was lost",
                    Phase::Absent => "none: its node has another plant description",
                    Phase::Paused => "none: the task was paused",
                };
                [format!("node {}", vote.node), said.into()]
            }),
        ));
        if !self.leading_up.is_empty() {
            lines.extend([String::new(), "What led up to it:".into()]);
            lines.extend(self.leading_up.iter().map(|entry| format!("  {}", events::line(entry))));
        }
    }
}
