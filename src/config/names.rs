//! Keeps the names of tasks, or of outputs, apart.

use std::collections::HashMap;

use super::context::Checked;
use super::value::Value;
use crate::id::Name;

/// Names that differ only in case count as one: an operator could not tell them apart by ear.
#[derive(Default)]
pub struct Names {
    /// The first spelling of each and its line, by its lower case.
    taken: HashMap<String, (Name, usize)>,
}

impl Names {
    pub fn claim(&mut self, value: Value) -> Checked<Name> {
        let name = value.name()?;
        let folded = name.as_str().to_ascii_lowercase();
        let Some((first, line)) = self.taken.get(&folded) else {
            self.taken.insert(folded, (name, value.line()));
            return Ok(name);
        };
        let kind = value.section.name;
        let message = format!("the {kind} on line {line} is already called \"{first}\"");
        Err(value.refuse(message, "rename one; names must differ in more than case"))
    }
}
