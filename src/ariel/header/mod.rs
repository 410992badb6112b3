//! The integer macros of C headers.
//!
//! A header serves a C compiler too and may hold anything, so a macro is only worked out, and only
//! refused, when the program uses it. None is ever given a value that is in doubt.

mod expression;
mod include;
mod lines;

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::path::PathBuf;

use super::notes::Notes;
use super::token::Token;
use crate::source::{Diagnostic, Source, Span, closest};
use expression::{Fault, Place};

/// The macro for a watchdog's expired phase, and its value where no header gives one.
pub const EXPIRED: (&str, i64) = ("EXPIRED", 1);

#[derive(Default)]
pub struct Macros {
    headers: Vec<Source>,
    /// Where each of them lies.
    pub files: Vec<PathBuf>,
    definitions: BTreeMap<String, Definition>,
    /// A header could not be read, and may hold any macro that is missed.
    is_incomplete: bool,
    /// So that each is worked out, or refused, once.
    values: RefCell<BTreeMap<String, Option<i64>>>,
}

struct Definition {
    header: usize,
    span: Span,
    body: String,
    /// Why the body cannot be trusted, and the remedy.
    doubt: Option<(String, &'static str)>,
}

impl Macros {
    /// The value of the macro `name`, for its use at `token`.
    pub fn value(&self, name: &str, token: Token, notes: &Notes) -> Option<i64> {
        if let Some(&value) = self.values.borrow().get(name) {
            return value;
        }
        let value = match self.definitions.get(name) {
            _ if notes.has_enough() => None,
            Some(definition) => self.work_out(name, definition, notes),
            None if name == EXPIRED.0 => Some(EXPIRED.1),
            None if self.is_incomplete => None,
            None => {
                notes.refuse(token, format!("the macro {name} is not defined"), self.hint(name))
            }
        };
        self.values.borrow_mut().insert(name.into(), value);
        value
    }

    /// The value of a macro that may not be in use, and so is not refused.
    pub fn peek(&self, name: &str) -> Option<i64> {
        self.evaluate(name, Place::Definition).ok()
    }

    pub fn names(&self) -> impl Iterator<Item = &str> + Clone {
        self.definitions.keys().map(String::as_str)
    }

    fn hint(&self, name: &str) -> String {
        match closest(name, self.names().chain([EXPIRED.0])) {
            Some(near) => format!("did you mean {{{near}}}?"),
            None => format!("write #define {name} in a C header, and INCLUDE that header"),
        }
    }

    fn work_out(&self, name: &str, definition: &Definition, notes: &Notes) -> Option<i64> {
        let (fault, remedy) = match &definition.doubt {
            Some(doubt) => doubt.clone(),
            None => match self.evaluate(&definition.body, Place::Definition) {
                Ok(value) => return Some(value),
                Err(Fault::Undefined(_)) if self.is_incomplete => return None,
                Err(fault) => (fault.to_string(), "define it as a whole number, as in 100 or 0x64"),
            },
        };
        let message = format!("the program cannot use {name}: {fault}");
        let diagnostic =
            Diagnostic { span: definition.span.clone(), key: None, message, remedy: remedy.into() };
        notes.error_in_header(&self.headers[definition.header], diagnostic);
        None
    }

    fn evaluate(&self, text: &str, place: Place) -> Result<i64, Fault> {
        expression::evaluate(text, place, &|name| match self.definitions.get(name) {
            Some(Definition { doubt: Some(_), .. }) => Err(Fault::Uncertain(name.into())),
            definition => Ok(definition.map(|definition| definition.body.as_str())),
        })
    }
}
