//! What every reader of the file shares, and where its mistakes are collected.

use std::cell::RefCell;
use std::path::Path;

use super::syntax::{ENOUGH_DIAGNOSTICS, Flaws};
use crate::ariel::Compiler;
use crate::source::{Diagnostic, Report, Source, Span};

/// Stands in for a value that a mistake has spoiled. Only this module makes one, and only once
/// there is a diagnostic, so no file is refused without a reason.
#[derive(Clone, Copy, Debug)]
pub struct Reported(());

pub type Checked<T> = Result<T, Reported>;

pub struct Context<'a> {
    pub source: &'a Source,
    /// Where relative paths start.
    pub directory: &'a Path,
    damaged: Vec<Span>,
    headers: Vec<usize>,
    diagnostics: RefCell<Vec<Diagnostic>>,
}

impl<'a> Context<'a> {
    pub fn new(source: &'a Source, directory: &'a Path, flaws: Flaws) -> Context<'a> {
        let Flaws { diagnostics, damaged, headers } = flaws;
        Context { source, directory, damaged, headers, diagnostics: diagnostics.into() }
    }

    pub fn refuse(
        &self,
        span: Span,
        key: Option<String>,
        message: impl Into<String>,
        remedy: impl Into<String>,
    ) -> Reported {
        let diagnostic = Diagnostic { span, key, message: message.into(), remedy: remedy.into() };
        let mut diagnostics = self.diagnostics.borrow_mut();
        if diagnostics.len() < ENOUGH_DIAGNOSTICS {
            diagnostics.push(diagnostic);
        }
        Reported(())
    }

    /// Fails if a syntax error touches `span`.
    pub fn intact(&self, span: Span) -> Checked<()> {
        let next = self.damaged.partition_point(|damage| damage.end < span.start);
        match self.damaged.get(next) {
            Some(damage) if damage.start <= span.end => Err(Reported(())),
            _ => Ok(()),
        }
    }

    /// Fails if there is a syntax error between `header` and the next one.
    pub fn table_intact(&self, header: &Span) -> Checked<()> {
        let next = self.headers.get(self.headers.partition_point(|&at| at <= header.start));
        self.intact(header.start..next.map_or(usize::MAX, |at| at - 1))
    }

    /// Fails if there is a syntax error in any table's header.
    pub fn headers_intact(&self) -> Checked<()> {
        self.headers.iter().try_for_each(|&at| self.intact(at..at))
    }

    /// Fails if there is a syntax error anywhere.
    pub fn file_intact(&self) -> Checked<()> {
        self.intact(0..usize::MAX)
    }

    /// Gives the result only if nothing at all was refused on the way to it, here or in the program.
    pub fn conclude<T, U>(
        &self,
        result: Checked<T>,
        program: Result<U, Report>,
    ) -> Result<(T, U), Report> {
        let diagnostics = self.diagnostics.take();
        match (result, program) {
            (Ok(value), Ok(program)) if diagnostics.is_empty() => Ok((value, program)),
            (_, program) => Err([Report::new(self.source, diagnostics)]
                .into_iter()
                .chain(program.err())
                .collect()),
        }
    }
}

/// Fails if the program has a mistake so far.
pub fn sound<'a>(program: &'a Compiler<'a>) -> Checked<&'a Compiler<'a>> {
    program.is_clean().then_some(program).ok_or(Reported(()))
}

/// Like `collect`, but goes on after a failure, so that the later items are checked too.
pub fn all<T>(results: impl IntoIterator<Item = Checked<T>>) -> Checked<Vec<T>> {
    let results: Vec<_> = results.into_iter().collect();
    results.into_iter().collect()
}

/// Borrows what was read, for a check that is left out if it was spoiled.
pub fn known<T>(checked: &Checked<T>) -> Checked<&T> {
    checked.as_ref().map_err(|&reported| reported)
}
