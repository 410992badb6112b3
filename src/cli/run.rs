//! `plantwd run`

use std::process::ExitCode;

use super::context::Context;
use super::failure::{Failure, Outcome};
use crate::daemon::{Daemon, Setup, SetupError};

pub fn run(context: &Context) -> Outcome {
    let setup = Setup::read(&context.config).map_err(|error| match error {
        SetupError::Config(report) => report.into(),
        other => Failure::bad_input(other),
    })?;
    Daemon::start(setup).map_err(Failure::failed)?.run().map_err(Failure::failed)?;
    Ok(ExitCode::SUCCESS)
}
