//! `[[output]]`: the GPIO lines that connect this machine to the plant.

use std::time::Duration;

use super::context::{Checked, all, known};
use super::document::Table;
use super::hardware::{self, Device};
use super::names::Names;
use super::value::Value;
use crate::plan::{GpioChip, Level, Line, MAX_OUTPUTS, Output};
use crate::source::Quoted;

pub fn read(tables: &Checked<Vec<Table>>) -> Checked<Vec<Output>> {
    let tables = known(tables)?;
    if let Some(table) = tables.get(MAX_OUTPUTS) {
        let message = format!("there are {} outputs, and the limit is {MAX_OUTPUTS}", tables.len());
        return Err(table.refuse("name", message, "let one output switch several contacts"));
    }
    let mut names = Names::default();
    let mut pins = Vec::new();
    all(tables.iter().map(|table| {
        let name = table.required("name", "\"permit\"", |value| names.claim(value));
        let pin = pin(table, &mut pins);
        let safe = table.required(
            "safe",
            "\"low\" or \"high\", whichever level on the pin stops the plant",
            |value| value.word(&[("low", Level::Low), ("high", Level::High)]),
        );
        let delay = table.or("delay", Duration::ZERO, |value| value.duration(Duration::ZERO));
        let (chip, line) = pin?;
        Ok(Output { name: name?, chip, line, safe: safe?, delay: delay? })
    }))
}

type Pin = (GpioChip, Line);

/// `taken` holds the earlier outputs' pins, each with its line in the file. Two spellings of one
/// pin can only be found out with the chip at hand.
fn pin(table: &Table, taken: &mut Vec<(Pin, usize)>) -> Checked<Pin> {
    let chip = table.required("chip", "\"pinctrl-bcm2711\"", chip);
    table.required("line", "17", |value| {
        let line = line(value);
        let pin = (chip?, line?);
        if let Some((_, first)) = taken.iter().find(|(other, _)| *other == pin) {
            let message = format!("this pin is already driven by the output on line {first}");
            return Err(value.refuse(message, "give each output its own chip and line"));
        }
        taken.push((pin.clone(), value.line()));
        Ok(pin)
    })
}

fn chip(value: Value) -> Checked<GpioChip> {
    Ok(match hardware::device(value)? {
        Device::Simulated(path) => GpioChip::Simulated(path),
        Device::Path(path) => GpioChip::Path(path),
        Device::Named(label) => GpioChip::Label(label.into()),
    })
}

fn line(value: Value) -> Checked<Line> {
    if !value.raw.get_ref().is_str() {
        // The kernel counts a chip's lines in 16 bits.
        return value.number(0..=u32::from(u16::MAX)).map(Line::Offset);
    }
    let name = hardware::kernel_name(value)?;
    if name.bytes().all(|byte| byte.is_ascii_digit()) {
        let message = format!("{} could be an offset or a name", Quoted(name));
        return Err(value.refuse(message, "write the line's offset, without quotes"));
    }
    Ok(Line::Name(name.into()))
}
