//! plantwd, a redundant plant watchdog. docs/architecture.md is the map of these modules.

mod ariel;
mod cli;
mod client;
mod config;
mod control;
mod daemon;
mod demo;
mod device;
mod engine;
mod id;
mod net;
mod plan;
mod rcode;
mod report;
mod runner;
mod scenario;
mod sim;
mod source;
mod store;
mod sys;
#[cfg(test)]
mod testing;
mod time;
mod wire;
mod worklist;

fn main() -> std::process::ExitCode {
    cli::main()
}
