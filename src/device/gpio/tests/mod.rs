mod finding;

use std::fmt::Display;
use std::path::Path;
use std::sync::Arc;

use super::*;
use crate::config::plan;

/// The table of an output that is safe when low. More keys may follow it.
fn output(name: &str, chip: impl Display, line: &str) -> String {
    format!("[[output]]\nname = '{name}'\nchip = '{chip}'\nline = {line}\nsafe = 'low'\n")
}

fn simulated(path: &Path) -> String {
    format!("sim:{}", path.display())
}

fn claimed(text: &str) -> Result<Panel, GpioError> {
    Panel::claim(&plan(text), Arc::new(|| {}))
}
