//! Converts the watchdog.conf of Debian's watchdog daemon, as of its version 5.16.
//!
//! `read` takes each line as that daemon did, `convert` and `checks` make tables of the settings,
//! and `sheet` writes them. A setting is marked when it is used, and every one that is left over
//! gets a note, so that none can be dropped silently.

mod checks;
mod convert;
mod keys;
mod read;
mod settings;
mod sheet;
#[cfg(test)]
mod tests;

use serde::Serialize;

use crate::source::Source;
use convert::Converter;

#[derive(Serialize)]
pub struct Import {
    pub toml: String,
    /// In the order of the file.
    pub notes: Vec<Note>,
}

/// Something that is not converted, or not with quite the meaning that it seems to have.
#[derive(Debug, Serialize)]
pub struct Note {
    /// Absent for what follows from a default.
    pub line: Option<usize>,
    /// Starts with the key. It may hold any character.
    pub message: String,
}

/// The old daemon's `EXEC_PAGESIZE`, which is not the kernel's page size.
const PAGE_KIB: i64 = if cfg!(target_arch = "aarch64") { 64 } else { 4 };

/// Opens nothing, but lists the directory of test programs.
pub fn import(source: &Source) -> Import {
    let mut settings = read::read(source.text());
    let mut converter = Converter::new(&mut settings);
    checks::add_all(&mut converter);
    let sheet = converter.sheet;
    let notes = settings.conclude();
    Import { toml: sheet.finish(source.name(), &notes), notes }
}
