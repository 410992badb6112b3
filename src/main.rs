//! plantwd, a redundant plant watchdog. docs/architecture.md is the map of these modules.

mod config;
mod device;
mod id;
mod plan;
mod rcode;
mod store;
mod sys;
mod time;

fn main() {}
