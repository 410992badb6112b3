//! The kernel's GPIO character devices, through uAPI v2.
//!
//! No line is requested active-low, so every value here is the level on the pin.

use std::fmt;
use std::path::{Path, PathBuf};

use gpiocdev::Request;
use gpiocdev::line::{Value, Values};
use nix::errno::Errno;

use crate::plan::Level;

/// Shown by `gpioinfo` beside the lines that plantwd holds.
pub const CONSUMER: &str = "plantwd";

#[derive(Debug)]
pub struct ChipInfo {
    pub path: PathBuf,
    pub contents: Result<Contents, Errno>,
}

#[derive(Debug)]
pub struct Contents {
    pub label: String,
    /// By offset.
    pub lines: Vec<LineInfo>,
}

#[derive(Debug)]
pub struct LineInfo {
    pub name: String,
    pub consumer: Option<String>,
}

impl fmt::Display for ChipInfo {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.contents {
            Ok(contents) => write!(f, "{} ({})", self.path.display(), contents.label),
            Err(errno) => write!(f, "{} (unreadable: {})", self.path.display(), errno.desc()),
        }
    }
}

/// Every chip in /dev, under its canonical path. Looking disturbs no line.
pub fn survey() -> Vec<ChipInfo> {
    let paths = gpiocdev::chip::chips().unwrap_or_default().into_iter();
    paths.map(|path| ChipInfo { contents: read(&path).map_err(errno), path }).collect()
}

fn read(path: &Path) -> gpiocdev::Result<Contents> {
    let chip = gpiocdev::Chip::from_path(path)?;
    let describe = |line: gpiocdev::line::Info| {
        // A pin that is switched to another function is in use with no consumer.
        let consumer = if line.consumer.is_empty() { "kernel".into() } else { line.consumer };
        LineInfo { name: line.name, consumer: line.used.then_some(consumer) }
    };
    let lines = chip.line_info_iter()?.map(|line| line.map(describe)).collect::<Result<_, _>>()?;
    Ok(Contents { label: chip.info()?.label, lines })
}

/// Lines of one chip, held as outputs.
#[derive(Debug)]
pub struct Lines {
    request: Request,
    /// Has an entry for each line from the start, so that setting one never allocates.
    values: Values,
}

impl Lines {
    /// The request itself carries the levels: asking first and setting later would glitch.
    pub fn request(
        chip: &Path,
        levels: impl Iterator<Item = (u32, Level)>,
    ) -> Result<Lines, Errno> {
        let values = levels.map(|(offset, level)| (offset, value(level))).collect();
        let mut builder = Request::builder();
        builder.on_chip(chip).with_consumer(CONSUMER).with_output_lines(&values);
        Ok(Lines { request: builder.request().map_err(errno)?, values })
    }

    pub fn write(&mut self, levels: impl Iterator<Item = (u32, Level)>) -> Result<(), Errno> {
        for (offset, level) in levels {
            self.values.set(offset, value(level));
        }
        self.request.set_values(&self.values).map_err(errno)
    }
}

fn value(level: Level) -> Value {
    Value::from(level == Level::High)
}

fn errno(error: gpiocdev::Error) -> Errno {
    match error {
        gpiocdev::Error::Os(number)
        | gpiocdev::Error::Uapi(_, gpiocdev_uapi::Error::Os(number)) => Errno::from_raw(number.0),
        _ => Errno::EIO,
    }
}
