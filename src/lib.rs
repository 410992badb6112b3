//! plantwd, a redundant plant watchdog. docs/architecture.md is the map of these modules.

mod ariel;
mod cli;
mod client;
mod config;
mod control;
mod crew;
mod daemon;
mod demo;
mod device;
mod engine;
#[cfg(any(test, fuzzing))]
pub mod fuzzing;
mod guardian;
mod id;
mod net;
mod plan;
mod rcode;
mod report;
mod runner;
mod sandbox;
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

#[doc(hidden)]
pub use sys::heap::CountingAllocator;

/// The `plantwd` command. Public only so that the binary can reach it: it is no part of the API.
#[doc(hidden)]
pub fn main() -> std::process::ExitCode {
    cli::main()
}
