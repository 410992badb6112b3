//! Divides a text that is not TOML into what its writer meant as headers and assignments.
//!
//! These are guesses from quotes and brackets. They shape messages, and never what is accepted.

use crate::source::Span;

/// One line, or several where a list or an inline table goes on.
pub struct Statement<'a> {
    /// Without the last line break.
    pub span: Span,
    pub first: Line<'a>,
    /// The bracket that it opens and never closes.
    pub unclosed: Option<char>,
}

/// Leaves out no line, not even an empty one.
pub fn statements(text: &str) -> impl Iterator<Item = Statement<'_>> {
    let mut lines = text.split('\n').map(Line::new).peekable();
    let mut start = 0;
    std::iter::from_fn(move || {
        let first = lines.next()?;
        let mut span = start..start + first.text.len();
        let mut open = Vec::new();
        if first.assignment().is_some() {
            first.track_brackets(&mut open);
        }
        while let Some(line) = lines.next_if(|line| open.last().is_some_and(|&b| line.fits_in(b))) {
            line.track_brackets(&mut open);
            span.end += 1 + line.text.len();
        }
        start = span.end + 1;
        Some(Statement { span, first, unclosed: open.pop() })
    })
}

pub struct Line<'a> {
    /// All of it, with its comment.
    pub text: &'a str,
    /// Up to its comment.
    pub code: &'a str,
    /// `code` with the inside of each string blanked, byte for byte.
    pub bare: String,
    pub unclosed_quote: Option<usize>,
}

impl<'a> Line<'a> {
    pub fn new(text: &'a str) -> Line<'a> {
        let mut bare = String::new();
        let mut open: Option<(usize, char)> = None;
        for (at, character) in text.char_indices() {
            match (open, character) {
                (None, '#') => break,
                (None, '"' | '\'') => open = Some((at, character)),
                (None, _) => {}
                (Some((_, quote)), _) if quote == character => open = None,
                (Some(_), _) => {
                    bare.extend(std::iter::repeat_n(' ', character.len_utf8()));
                    continue;
                }
            }
            bare.push(character);
        }
        let unclosed_quote = open.map(|(at, _)| at);
        Line { text, code: &text[..bare.len()], bare, unclosed_quote }
    }

    pub fn is_header(&self) -> bool {
        let bare = self.bare.trim();
        let bracketed = bare.ends_with(']') && !bare.contains(['=', ':', ',']) && bare != "]";
        bare.starts_with('[') || bracketed
    }

    /// The name in its header.
    pub fn table(&self) -> Option<&'a str> {
        self.is_header().then(|| self.code.trim().trim_matches(['[', ']']).trim())
    }

    /// The word that it starts with, and where the code after that word stands.
    pub fn key(&self) -> Option<(&'a str, Span)> {
        let code = self.code.trim_start();
        let rest =
            code.trim_start_matches(|c: char| c.is_ascii_alphanumeric() || "_-.".contains(c));
        let key = &code[..code.len() - rest.len()];
        key.starts_with(char::is_alphabetic).then(|| (key, self.rest(self.code.len() - rest.len())))
    }

    /// What stands before its `=`, and where the code after it stands.
    pub fn assignment(&self) -> Option<(&'a str, Span)> {
        let at = self.bare.find('=')?;
        let key = self.code[..at].trim();
        (!key.is_empty() && !key.contains([';', '/', '[', '{'])).then(|| (key, self.rest(at + 1)))
    }

    /// The code without the blanks around it, from `from` on.
    pub fn rest(&self, from: usize) -> Span {
        let start = self.code.len() - self.code[from..].trim_start().len();
        start..self.code.trim_end().len().max(start)
    }

    fn track_brackets(&self, open: &mut Vec<char>) {
        for character in self.bare.chars() {
            match character {
                '[' | '{' => open.push(character),
                ']' | '}' => _ = open.pop(),
                _ => {}
            }
        }
    }

    /// Whether it can be the next line within an open `bracket`.
    fn fits_in(&self, bracket: char) -> bool {
        let names_table = self.table().is_some_and(|name| name.starts_with(char::is_alphabetic));
        !names_table && (bracket == '{' || self.assignment().is_none())
    }
}
