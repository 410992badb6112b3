//! `plantwd run`

use std::process::ExitCode;

use super::context::{Context, warn};
use super::failure::{Failure, Outcome};
use crate::daemon::{Daemon, Setup, SetupError};
use crate::runner;

pub const SWITCHED_OFF: &str =
    "plantwd=off is on the kernel's command line, so nothing is supervised, driven or armed";

/// The way out for someone who must repair a machine that keeps resetting.
pub fn is_switched_off() -> bool {
    let line = std::fs::read_to_string("/proc/cmdline").unwrap_or_default();
    line.split_whitespace().any(|word| word == "plantwd=off")
}

pub fn run(context: &Context) -> Outcome {
    if is_switched_off() {
        warn(SWITCHED_OFF);
        return Ok(ExitCode::SUCCESS);
    }
    let setup =
        Setup::read(&context.config, |name| Ok(runner::group_number(name))).map_err(|error| {
            match error {
                SetupError::Config(report) => report.into(),
                other => Failure::bad_input(other),
            }
        })?;
    Daemon::start(setup).map_err(Failure::failed)?.run().map_err(Failure::failed)?;
    Ok(ExitCode::SUCCESS)
}
