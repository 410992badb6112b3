//! The command line: one file for each command.

mod beat;
mod check;
mod context;
mod demo;
mod events;
mod failure;
mod keygen;
mod reset;
mod run;
mod safe;
mod status;
mod table;
mod trip;
mod why;

use std::io::{self, Write};
use std::path::PathBuf;
use std::process::ExitCode;

use clap::{Parser, Subcommand};

use crate::runner;
use context::Context;
use failure::Failure;

/// A redundant plant watchdog: supervises heartbeats, votes with other machines, and puts the
/// outputs safe when a task fails
#[derive(Parser)]
#[command(version, after_help = "Exit codes: 0 done, 1 failed or refused, 2 bad usage or input.")]
struct Arguments {
    /// The configuration file
    #[arg(
        long,
        global = true,
        value_name = "FILE",
        env = "PLANTWD_CONFIG",
        default_value = "/etc/plantwd/plantwd.toml"
    )]
    config: PathBuf,
    /// Report in JSON
    #[arg(long, global = true)]
    json: bool,
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Take a simulated three-node plant through a crash, a hang and a reset
    Demo(demo::Arguments),
    /// Make the plant's key, or a client's file for one task
    Keygen(keygen::Arguments),
    /// Validate the configuration and explain it, arming nothing
    Check,
    /// Run the daemon, in the foreground
    Run,
    /// Show the state now
    #[command(
        after_help = "Exit codes: 0 healthy, 1 degraded or starting, 2 excluded, 3 no daemon."
    )]
    Status(status::Arguments),
    /// List recent events
    Events(events::Arguments),
    /// Tell the last trip, and the last reset of the machine, in plain words
    Why,
    /// Send heartbeats for a task
    Beat(beat::Arguments),
    /// Put the whole plant's outputs safe, and latch
    Trip(trip::Arguments),
    /// End an exclusion whose cause has gone
    Reset(reset::Arguments),
    /// Put this node's outputs safe, with or without a daemon
    Safe,
    /// Run commands for the daemon, which starts this itself
    #[command(name = runner::SUBCOMMAND, hide = true)]
    Runner,
}

pub fn main() -> ExitCode {
    let Arguments { config, json, command } = Arguments::parse();
    let context = &Context { config, json };
    let outcome = match command {
        Command::Demo(arguments) => demo::run(context, arguments),
        Command::Keygen(arguments) => keygen::run(context, arguments),
        Command::Check => check::run(context),
        Command::Run => run::run(context),
        Command::Status(arguments) => status::run(context, arguments),
        Command::Events(arguments) => events::run(context, arguments),
        Command::Why => why::run(context),
        Command::Beat(arguments) => beat::run(context, arguments),
        Command::Trip(arguments) => trip::run(context, arguments),
        Command::Reset(arguments) => reset::run(context, arguments),
        Command::Safe => safe::run(context),
        Command::Runner => runner::main().map(|()| ExitCode::SUCCESS).map_err(Failure::bad_input),
    };
    outcome.unwrap_or_else(|failure| {
        // With stdout or stderr closed, the exit code is all that can be said.
        if json {
            let _ = context.print_json(&failure);
        }
        let _ = writeln!(io::stderr(), "{failure}");
        failure.exit_code()
    })
}
