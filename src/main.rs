//! plantwd, a redundant plant watchdog. docs/architecture.md is the map of these modules.

mod config;
mod device;
mod engine;
mod id;
mod plan;
mod rcode;
mod source;
mod store;
mod sys;
#[cfg(test)]
mod testing;
mod time;

fn main() {}
