//! The outputs: GPIO lines, on any number of chips, each in its safe or its run position.
//!
//! Every output is resolved before any line is requested, and a line is driven at its safe level
//! from the moment it is requested. Dropping [`Outputs`] sets nothing, and most hardware then
//! keeps the last level: set them safe first.

mod bank;
mod error;
mod kernel;
mod resolve;
#[cfg(test)]
mod tests;

use nix::errno::Errno;

use crate::id::OutputId;
use crate::plan::{GpioChip, Output, OutputSet};
use bank::{Bank, Request};
use error::Problem;
use kernel::{CONSUMER, ChipInfo};
use resolve::{Place, resolve};

pub use error::GpioError;

#[derive(Debug)]
pub struct Outputs {
    banks: Vec<Bank>,
}

#[derive(Clone, Copy, Debug)]
pub struct WriteFailure {
    pub output: OutputId,
    pub errno: Errno,
}

impl Outputs {
    /// Takes all the lines, at their safe levels.
    pub fn claim(outputs: &[Output]) -> Result<Outputs, GpioError> {
        let requests = requests(outputs, &survey_for(outputs))?;
        let banks = requests.into_iter().map(Request::claim).collect::<Result<_, _>>()?;
        Ok(Outputs { banks })
    }

    /// Puts `running` in the run position and all others in the safe one, without allocating.
    /// Every chip is tried, and the first failure is returned.
    pub fn set(&mut self, running: OutputSet) -> Result<(), WriteFailure> {
        self.banks.iter_mut().map(|bank| bank.set(running)).fold(Ok(()), Result::and)
    }

    /// The outputs whose last successful write put them in the run position.
    pub fn applied(&self) -> OutputSet {
        self.banks.iter().flat_map(Bank::running).collect()
    }
}

/// Says where each output is, requesting and creating nothing. A line that plantwd holds is no
/// error, since a configuration is often checked while the daemon runs.
pub fn probe(outputs: &[Output]) -> Vec<Result<String, GpioError>> {
    describe(outputs, &survey_for(outputs))
}

fn describe(outputs: &[Output], chips: &[ChipInfo]) -> Vec<Result<String, GpioError>> {
    let describe = |output, place: Place| match &place {
        Place::Real { consumer: Some(consumer), .. } if consumer == CONSUMER => {
            Ok(format!("{place}, now held by {CONSUMER}"))
        }
        _ => free(output, place).map(|place| place.to_string()),
    };
    let places = outputs.iter().zip(resolve(outputs, chips));
    places.map(|(output, place)| describe(output, place?)).collect()
}

/// A simulation does not so much as open a real chip.
fn survey_for(outputs: &[Output]) -> Vec<ChipInfo> {
    let simulated = outputs.iter().all(|output| matches!(output.chip, GpioChip::Simulated(_)));
    if simulated { Vec::new() } else { kernel::survey() }
}

/// One request for each chip.
fn requests(outputs: &[Output], chips: &[ChipInfo]) -> Result<Vec<Request>, GpioError> {
    let mut requests = Vec::new();
    for (index, (output, place)) in outputs.iter().zip(resolve(outputs, chips)).enumerate() {
        Request::add(&mut requests, OutputId::at(index), output, free(output, place?)?);
    }
    Ok(requests)
}

fn free(output: &Output, place: Place) -> Result<Place, GpioError> {
    let Place::Real { consumer: Some(consumer), .. } = &place else { return Ok(place) };
    let problem = Problem::Busy { line: place.to_string(), consumer: consumer.clone() };
    Err(GpioError::new(output.name, problem))
}
