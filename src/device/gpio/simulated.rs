//! A GPIO chip that is a file. A line's level is what the file last says of it, whoever wrote that.
//!
//! So the loop and the guardian agree on a level with no word between them, and each appends a line
//! only for a real change. A pipe cannot be read back: there a port knows only its own writes.

use std::fmt::Write;

use nix::errno::Errno;

use super::port::{Levels, Port};
use crate::device::trace::{STAMP_LENGTH, Trace};
use crate::plan::Level;
use crate::sys::clock;

/// How much is read at once. A line that is longer is none of ours.
const CHUNK: usize = 4096;

pub struct Simulated {
    trace: Trace,
    /// By slot. A jumper has its output's name.
    names: Vec<String>,
    levels: Levels,
    /// The end of the last whole line that has been read.
    cursor: u64,
    /// Has room for a line about every slot.
    text: String,
}

impl Simulated {
    pub fn new(trace: Trace, names: Vec<String>) -> Simulated {
        let longest = names.iter().map(|name| STAMP_LENGTH + name.len() + " 0\n".len()).sum();
        let text = String::with_capacity(longest);
        Simulated { trace, names, levels: Levels::NONE, cursor: 0, text }
    }

    /// Writes a line for each of `levels`, changed or not.
    pub fn append(&mut self, levels: Levels) -> Result<(), Errno> {
        self.text.clear();
        let now = clock::now().0;
        for (slot, name) in (0..).zip(&self.names) {
            if let Some(level) = levels.get(slot) {
                let digit = u8::from(level == Level::High);
                writeln!(self.text, "{now} {name} {digit}").expect("a string takes any text");
                self.levels.set(slot, level);
            }
        }
        // A write that failed may have half happened.
        self.trace.append(&self.text).inspect_err(|_| self.levels.mask &= !levels.mask)
    }

    /// Reads what is new, and tells whether the trace can be read at all.
    fn follow(&mut self) -> Result<bool, Errno> {
        let Some(length) = self.trace.length()? else { return Ok(false) };
        // People overwrite a file as readily as they append to it, and its length need not change.
        if length < self.cursor || length <= CHUNK as u64 {
            self.cursor = 0;
        }
        let mut chunk = [0; CHUNK];
        while self.cursor < length {
            let count = self.trace.read_at(&mut chunk, self.cursor)?;
            match chunk[..count].iter().rposition(|&byte| byte == b'\n') {
                Some(end) => {
                    chunk[..end].split(|&byte| byte == b'\n').for_each(|line| self.note(line));
                    self.cursor += end as u64 + 1;
                }
                None if count == CHUNK => self.cursor += CHUNK as u64,
                None => break,
            }
        }
        Ok(true)
    }

    /// Takes `NS LINE 0|1` and `LINE 0|1`, and passes over all else.
    fn note(&mut self, line: &[u8]) {
        let (subject, level) = match line.trim_ascii() {
            [subject @ .., b' ' | b'\t', b'0'] => (subject.trim_ascii(), Level::Low),
            [subject @ .., b' ' | b'\t', b'1'] => (subject.trim_ascii(), Level::High),
            _ => return,
        };
        let digits = subject.iter().take_while(|byte| byte.is_ascii_digit()).count();
        let unstamped = match &subject[digits..] {
            [b' ' | b'\t', rest @ ..] => rest.trim_ascii(),
            _ => subject,
        };
        for (slot, name) in (0..).zip(&self.names) {
            if [subject, unstamped].contains(&name.as_bytes()) {
                self.levels.set(slot, level);
            }
        }
    }
}

impl Port for Simulated {
    fn write(&mut self, levels: Levels) -> Result<(), Errno> {
        if self.follow().is_err() {
            self.levels = Levels::NONE;
        }
        let unchanged = self.levels.mask & !(self.levels.high ^ levels.high);
        match levels.mask & !unchanged {
            0 => Ok(()),
            mask => self.append(Levels { mask, ..levels }),
        }
    }

    fn read(&mut self) -> Result<Levels, Errno> {
        self.follow().map(|_| self.levels)
    }

    fn catch_up(&mut self) {
        if self.follow() != Ok(true) {
            self.levels = Levels::NONE;
        }
    }
}
