//! The outputs on one chip, which are requested together and written together.

use std::fmt::Write;
use std::path::PathBuf;

use nix::errno::Errno;

use super::WriteFailure;
use super::error::{GpioError, Problem};
use super::kernel::Lines;
use super::resolve::Place;
use crate::device::trace::{STAMP_LENGTH, Trace, TraceError};
use crate::id::{Name, OutputId};
use crate::plan::{Level, Output, OutputSet};
use crate::sys::clock;

/// A bank that is not yet claimed.
#[derive(Debug)]
pub struct Request {
    /// The output that an error about the whole chip names.
    first: Name,
    target: Target,
    pins: Vec<Pin>,
}

/// A chip, and its line for each pin.
#[derive(Debug)]
enum Target {
    Real(PathBuf, Vec<u32>),
    Simulated(PathBuf, Vec<String>),
}

#[derive(Debug)]
pub struct Bank {
    port: Port,
    pins: Vec<Pin>,
}

#[derive(Debug)]
enum Port {
    Real { lines: Lines, offsets: Vec<u32> },
    Simulated { trace: Trace, names: Vec<String>, buffer: String },
}

#[derive(Debug)]
struct Pin {
    output: OutputId,
    safe: Level,
    /// As of the last write that succeeded.
    running: bool,
    /// No write has succeeded yet, or the last one failed and may have half happened.
    in_doubt: bool,
}

impl Pin {
    fn needs_writing(&self, running: OutputSet) -> bool {
        self.in_doubt || self.running != running.contains(self.output)
    }

    fn level(&self, running: OutputSet) -> Level {
        match (running.contains(self.output), self.safe) {
            (false, safe) => safe,
            (true, Level::Low) => Level::High,
            (true, Level::High) => Level::Low,
        }
    }
}

impl Request {
    /// Puts an output in the request for its chip, which is made if it is the first there.
    pub fn add(requests: &mut Vec<Request>, id: OutputId, output: &Output, place: Place) {
        let in_doubt = matches!(place, Place::Simulated { .. });
        let pin = Pin { output: id, safe: output.safe, running: false, in_doubt };
        for request in requests.iter_mut() {
            match (&mut request.target, &place) {
                (Target::Real(path, offsets), Place::Real { chip, offset, .. }) if path == chip => {
                    offsets.push(*offset);
                }
                (Target::Simulated(path, names), Place::Simulated { trace, line })
                    if path == trace =>
                {
                    names.push(line.clone());
                }
                _ => continue,
            }
            return request.pins.push(pin);
        }
        let target = match place {
            Place::Real { chip, offset, .. } => Target::Real(chip, vec![offset]),
            Place::Simulated { trace, line } => Target::Simulated(trace, vec![line]),
        };
        requests.push(Request { first: output.name, target, pins: vec![pin] });
    }

    pub fn claim(self) -> Result<Bank, GpioError> {
        let claimed = match self.target {
            Target::Real(path, offsets) => Bank::real(path, offsets, self.pins),
            Target::Simulated(path, names) => Bank::simulated(path, names, self.pins),
        };
        claimed.map_err(|problem| GpioError::new(self.first, problem))
    }
}

impl Bank {
    fn real(path: PathBuf, offsets: Vec<u32>, pins: Vec<Pin>) -> Result<Bank, Problem> {
        let safe = offsets.iter().copied().zip(pins.iter().map(|pin| pin.safe));
        let lines =
            Lines::request(&path, safe).map_err(|errno| Problem::Unusable { path, errno })?;
        Ok(Bank { port: Port::Real { lines, offsets }, pins })
    }

    fn simulated(path: PathBuf, names: Vec<String>, pins: Vec<Pin>) -> Result<Bank, Problem> {
        let longest = names.iter().map(|name| STAMP_LENGTH + name.len() + " 0\n".len()).sum();
        let buffer = String::with_capacity(longest);
        let mut bank =
            Bank { port: Port::Simulated { trace: Trace::open(&path)?, names, buffer }, pins };
        let written = bank.set(OutputSet::EMPTY);
        written.map_err(|failure| TraceError::Unwritable(path, failure.errno.into()))?;
        Ok(bank)
    }

    pub fn set(&mut self, running: OutputSet) -> Result<(), WriteFailure> {
        let Some(first) = self.pins.iter().find(|pin| pin.needs_writing(running)) else {
            return Ok(());
        };
        let output = first.output;
        let written = self.port.write(&self.pins, running);
        for pin in self.pins.iter_mut().filter(|pin| pin.needs_writing(running)) {
            pin.in_doubt = written.is_err();
            if written.is_ok() {
                pin.running = running.contains(pin.output);
            }
        }
        written.map_err(|errno| WriteFailure { output, errno })
    }

    pub fn running(&self) -> impl Iterator<Item = OutputId> {
        self.pins.iter().filter(|pin| pin.running).map(|pin| pin.output)
    }
}

impl Port {
    fn write(&mut self, pins: &[Pin], running: OutputSet) -> Result<(), Errno> {
        match self {
            Port::Real { lines, offsets } => {
                lines.write(offsets.iter().copied().zip(pins.iter().map(|pin| pin.level(running))))
            }
            Port::Simulated { trace, names, buffer } => {
                buffer.clear();
                let now = clock::now().0;
                for (name, pin) in names.iter().zip(pins) {
                    if pin.needs_writing(running) {
                        let level = u8::from(pin.level(running) == Level::High);
                        writeln!(buffer, "{now} {name} {level}").expect("a string takes any text");
                    }
                }
                trace.append(buffer)
            }
        }
    }
}
