//! `plantwd run`

use std::process::ExitCode;

use super::context::{Context, warn};
use super::failure::{Failure, Outcome};
use crate::daemon::{Daemon, Predecessor, Setup, SetupError};
use crate::device::gpio;
use crate::{crew, runner};

pub const SWITCHED_OFF: &str =
    "plantwd=off is on the kernel's command line, so nothing is supervised, driven or armed";

/// The way out for someone who must repair a machine that keeps resetting.
pub fn is_switched_off() -> bool {
    let line = std::fs::read_to_string("/proc/cmdline").unwrap_or_default();
    line.split_whitespace().any(|word| word == "plantwd=off")
}

#[derive(clap::Args)]
pub struct Arguments {
    /// Take over from the daemon on stdin, which asks for this itself
    #[arg(long = crew::TAKE_OVER, hide = true)]
    takes_over: bool,
}

pub fn run(context: &Context, arguments: Arguments) -> Outcome {
    if is_switched_off() {
        warn(SWITCHED_OFF);
        return Ok(ExitCode::SUCCESS);
    }
    let daemon = match arguments.takes_over {
        false => start(context)?,
        true => take_over(context)?,
    };
    daemon.run().map_err(Failure::failed)?;
    Ok(ExitCode::SUCCESS)
}

fn start(context: &Context) -> Result<Daemon, Failure> {
    let setup = read_setup(context)?;
    gpio::await_chips(&setup.plan, warn);
    Daemon::start(setup).map_err(Failure::failed)
}

fn take_over(context: &Context) -> Result<Daemon, Failure> {
    let predecessor = Predecessor::greet().map_err(Failure::failed)?;
    let daemon =
        read_setup(context).and_then(|setup| predecessor.succeed(setup).map_err(Failure::failed));
    daemon.inspect_err(|failure| predecessor.decline(failure))
}

fn read_setup(context: &Context) -> Result<Setup, Failure> {
    Setup::read(&context.config, |name| Ok(runner::group_number(name))).map_err(|error| match error
    {
        SetupError::Config(report) => report.into(),
        other => Failure::bad_input(other),
    })
}
