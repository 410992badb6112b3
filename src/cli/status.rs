//! `plantwd status`

use std::io::{self, IsTerminal};
use std::process::ExitCode;
use std::time::Duration;

use super::context::{Context, print};
use super::failure::{Failure, Outcome};
use super::run::{SWITCHED_OFF, is_switched_off};
use super::table::section;
use crate::engine::State;
use crate::report::{Position, Status, words};
use crate::time::Pretty;

/// As monitoring plugins have it: the state is unknown.
pub const NO_DAEMON: u8 = 3;
const REFRESH: Duration = Duration::from_millis(500);

#[derive(clap::Args)]
pub struct Arguments {
    /// Keep showing it, twice a second
    #[arg(long)]
    watch: bool,
}

pub fn run(context: &Context, arguments: Arguments) -> Outcome {
    if !arguments.watch {
        let status = ask(context)?;
        context.report(&status, || lines(&status))?;
        return Ok(ExitCode::from(match status.state {
            State::Excluded => 2,
            State::Running if status.faults.is_empty() => 0,
            _ => 1,
        }));
    }
    loop {
        let status = ask(context);
        if !context.json {
            print(if io::stdout().is_terminal() { "\x1b[H\x1b[2J" } else { "\n" })?;
        }
        match status {
            Ok(status) => context.report(&status, || lines(&status))?,
            Err(failure) => context.report(&failure, || vec![failure.to_string()])?,
        }
        std::thread::sleep(REFRESH);
    }
}

/// Every failure gets the same exit code, since 2 would tell a monitor that the plant is excluded.
fn ask(context: &Context) -> Result<Status, Failure> {
    let explain = |failure| if is_switched_off() { Failure::failed(SWITCHED_OFF) } else { failure };
    context.status().map_err(|failure| explain(failure).with_code(NO_DAEMON))
}

fn seconds(seconds: f64) -> Pretty {
    Pretty(Duration::try_from_secs_f64(seconds).unwrap_or_default())
}

fn lines(status: &Status) -> Vec<String> {
    let state = match status.state {
        State::Excluded => "EXCLUDED".into(),
        State::Running if !status.faults.is_empty() => "running, degraded".into(),
        state => state.to_string(),
    };
    let mut lines = vec![format!("node {}: {state}", status.node)];
    let latches = status.latches.iter();
    lines.extend(
        latches
            .map(|latch| format!("  latched for {}: {}", words::scope(latch.scope), latch.cause)),
    );
    lines.extend(status.waiting_for.iter().map(|what| format!("  waiting for {what}")));
    lines.extend(status.faults.iter().map(|fault| format!("  fault: {fault}")));
    lines.extend(status.notes.iter().map(|note| format!("  note: {note}")));
    lines.extend(tables(status));
    lines.push(String::new());
    lines.extend(status.hardware.iter().map(|chip| {
        format!(
            "chip       {} ({}), timeout {}",
            chip.device,
            chip.identity,
            seconds(chip.timeout_seconds)
        )
    }));
    let counters = status.counters.lasting;
    let counts = [
        (counters.starts, "start"),
        (counters.trips, "trip"),
        (counters.resets, "reset"),
        (counters.misses, "miss"),
        (status.counters.watchdog_resets, "watchdog reset"),
    ];
    lines.push(format!(
        "so far     {}",
        counts.map(|(number, noun)| words::count(number, noun)).join(", ")
    ));
    lines.push(format!("loop       late by at most {}", seconds(status.worst_delay_seconds)));
    lines.extend(
        status.last_trip.iter().map(|trip| {
            format!("last trip  {} {}", trip.time.as_deref().unwrap_or(""), trip.cause)
        }),
    );
    lines
}

fn tables(status: &Status) -> Vec<String> {
    let tasks = status.tasks.iter().map(|task| {
        let replicas =
            task.replicas.iter().map(|replica| format!("{}:{}", replica.node, replica.phase));
        [
            task.name.to_string(),
            task.phase.to_string(),
            seconds(task.deadline_seconds).to_string(),
            task.misses.to_string(),
            task.vote.clone(),
            replicas.collect::<Vec<_>>().join(" "),
        ]
    });
    let peers = status.peers.iter().map(|peer| {
        [
            peer.id.to_string(),
            peer.state.map_or("lost".into(), |state| state.to_string()),
            words::list(&peer.hears),
        ]
    });
    let outputs = status.outputs.iter().map(|output| {
        [
            output.name.to_string(),
            if output.position == Position::Run { "run" } else { "safe" }.into(),
        ]
    });
    [
        section(["TASK", "PHASE", "DEADLINE", "MISSES", "VOTE", "REPLICAS BY NODE"], tasks),
        section(["PEER", "STATE", "HEARS"], peers),
        section(["OUTPUT", "POSITION"], outputs),
    ]
    .concat()
}
