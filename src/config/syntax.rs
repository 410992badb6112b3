//! Parses TOML, and names the habit or the editor behind a line that does not parse.
//!
//! The parser alone decides what is TOML. This module only words its refusals, one for each line.

use toml::de::{DeTable, Error};

use crate::source::{Diagnostic, Source, Span, UNDECODED, is_invisible};

const TYPOGRAPHIC_QUOTES: &str = "“”„‟‘’‚‛«»‹›″′＂´`";
const TYPOGRAPHIC_DASHES: &str = "‐‑‒–—−";

/// Both are empty, or neither is.
#[derive(Default)]
pub struct Flaws {
    pub diagnostics: Vec<Diagnostic>,
    /// Ascending and apart: the stretches that the parser may have misread.
    pub damaged: Vec<Span>,
}

/// Gives what could be read in spite of the flaws.
pub fn parse(source: &Source) -> (DeTable<'_>, Flaws) {
    let (root, mut errors) = DeTable::parse_recoverable(source.text());
    let span = |error: &Error| error.span().unwrap_or_default();
    errors.sort_by_key(|error| span(error).start);
    let mut flaws = Flaws::default();
    let mut explained = None;
    for error in &errors {
        let place = source.line_at(span(error).start);
        if explained.replace(place.start) == Some(place.start) {
            continue;
        }
        let line = Line::new(source.text(), place.clone());
        flaws.diagnostics.push(line.explain(span(error), error.message()));
        if flaws.damaged.last().is_none_or(|last| last.end < place.start) {
            let end = if line.stands_alone() { place.end } else { usize::MAX };
            flaws.damaged.push(place.start..end);
        }
    }
    (root.into_inner(), flaws)
}

/// The message and the remedy for a character that has no place outside a comment.
pub fn stray_character(character: char) -> (String, &'static str) {
    let (kind, remedy) = match character {
        UNDECODED => {
            let message = "a byte that is not UTF-8, probably from a Windows code page";
            return (message.into(), "save the file as UTF-8, or retype this in plain ASCII");
        }
        '\\' => return ("a backslash".into(), "write paths with /, and each value on one line"),
        '\u{a0}' | '\u{202f}' | '\u{2007}' => ("a non-breaking space", "type a plain space"),
        _ if TYPOGRAPHIC_QUOTES.contains(character) => {
            ("a typographic quote", "type plain \" quotes, in a text editor")
        }
        _ if TYPOGRAPHIC_DASHES.contains(character) => ("a typographic dash", "type a plain -"),
        _ if character.is_control() => ("a control character", "delete it"),
        _ if is_invisible(character) => ("an invisible character", "delete it, or retype the line"),
        _ => ("a character that is not ASCII", "retype it, or put the text in double quotes"),
    };
    (format!("{kind} (U+{:04X})", u32::from(character)), remedy)
}

struct Line<'a> {
    start: usize,
    /// All of it, with its comment.
    text: &'a str,
    /// Up to its comment.
    code: &'a str,
    /// `code` with the inside of each string blanked, byte for byte.
    bare: String,
    unclosed_quote: Option<usize>,
}

/// A range in the line, a message and a remedy.
type Cause = (Span, String, String);

impl<'a> Line<'a> {
    fn new(file: &'a str, place: Span) -> Line<'a> {
        let (start, text) = (place.start, &file[place]);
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
        Line { start, text, code: &text[..bare.len()], bare, unclosed_quote }
    }

    /// Whether the lines below mean the same however this one is mended. They do not after a
    /// header, or where a list may be open.
    fn stands_alone(&self) -> bool {
        let count = |brackets: [char; 2]| self.code.matches(brackets).count();
        let balanced = count(['[', '{']) == count([']', '}']);
        let assigns = self.bare.contains(['=', ':']) && self.key().is_some();
        balanced && (assigns || self.foreign_comment().is_some())
    }

    fn key(&self) -> Option<&'a str> {
        let key = self.code[..self.bare.find(['=', ':'])?].trim();
        let plain = |c: char| c.is_ascii_alphanumeric() || "_-.".contains(c);
        (!key.is_empty() && key.chars().all(plain)).then_some(key)
    }

    fn explain(&self, span: Span, complaint: &str) -> Diagnostic {
        let cause = (self.repetition(complaint))
            .or_else(|| self.foreign_comment())
            .or_else(|| self.stray_character())
            .or_else(|| self.unclosed_string())
            .or_else(|| self.bad_header())
            .or_else(|| self.missing_equals())
            .or_else(|| self.bare_value());
        let (span, message, remedy) = match cause {
            Some((within, message, remedy)) => {
                (self.start + within.start..self.start + within.end, message, remedy)
            }
            None => {
                let remedy = "write one key = value on each line, with text in double quotes and \
                              lists as [1, 2]; check this line and the one above";
                (span, format!("this is not TOML: {complaint}"), remedy.into())
            }
        };
        Diagnostic { span, key: self.key().map(Into::into), message, remedy }
    }

    /// The code without the blanks around it, from `from` on.
    fn rest(&self, from: usize) -> Span {
        let start = self.code.len() - self.code[from..].trim_start().len();
        start..self.code.trim_end().len().max(start)
    }

    fn repetition(&self, complaint: &str) -> Option<Cause> {
        let (message, remedy) = match self.code.trim() {
            _ if !complaint.contains("duplicate key") => return None,
            "[task]" | "[output]" | "[[task]]" | "[[output]]" => {
                ("this table is already defined", "start every one with [[task]] or [[output]]")
            }
            header if header.starts_with('[') => {
                ("this table is already defined", "gather its keys under one header")
            }
            _ => ("this key is set twice", "remove one, or add the header missing between them"),
        };
        Some((self.rest(0), message.into(), remedy.into()))
    }

    fn foreign_comment(&self) -> Option<Cause> {
        let starts = |&(at, _): &(usize, &str)| !self.bare[..at].ends_with(':');
        let slashes = ["//", "/*"].map(|mark| self.bare.match_indices(mark).find(starts));
        let semicolon = self.bare.match_indices(';').next();
        let (at, mark) = slashes.into_iter().chain([semicolon]).flatten().min()?;
        let in_list = self.bare[..at].matches('[').count() > self.bare[..at].matches(']').count();
        let (message, remedy) = match mark {
            ";" if in_list => ("a semicolon in a list".into(), "separate its items with commas"),
            _ => (format!("{mark} does not start a comment"), "start comments with #"),
        };
        Some((at..at + mark.len(), message, remedy.into()))
    }

    fn stray_character(&self) -> Option<Cause> {
        let control = |c: char| c.is_ascii_control() && c != '\t';
        // The unit of an unquoted 5µs is not what is wrong with it.
        let foreign = |c: char| !c.is_ascii() && !c.is_alphabetic();
        let closing = |c: char| TYPOGRAPHIC_QUOTES.contains(c) || c == UNDECODED;
        let found = [
            self.text.match_indices(control).next(),
            self.bare.match_indices(|c| foreign(c) || c == '`').next(),
            self.code.match_indices('\\').next(),
            self.unclosed_quote.and(self.code.match_indices(closing).next()),
        ];
        let (at, text) = found.into_iter().flatten().min()?;
        let (message, remedy) = stray_character(text.chars().next()?);
        Some((at..at + text.len(), message, remedy.into()))
    }

    fn unclosed_string(&self) -> Option<Cause> {
        let span = self.rest(self.unclosed_quote?);
        let remedy = "put the same quote at both ends of the text";
        Some((span, "a quote has no partner".into(), remedy.into()))
    }

    fn bad_header(&self) -> Option<Cause> {
        let remedy = "write it alone on its line, as in [node] or [[task]]";
        let is_header = self.bare.trim_start().starts_with('[');
        is_header.then(|| (self.rest(0), "this is not a table's header".into(), remedy.into()))
    }

    fn missing_equals(&self) -> Option<Cause> {
        let key = self.key()?;
        let at = self.bare.find(['=', ':']).filter(|&at| self.bare[at..].starts_with(':'))?;
        Some((at..at + 1, "a colon in place of =".into(), format!("write {key} = value")))
    }

    fn bare_value(&self) -> Option<Cause> {
        let key = self.key()?;
        let span = self.rest(self.bare.find('=')? + 1);
        let value = &self.code[span.clone()];
        let only = |allowed: &str| value.chars().all(|c| c.is_ascii_digit() || allowed.contains(c));
        let (message, remedy) = match value.to_lowercase().as_str() {
            "" => ("the key has no value", "write one after the =, or remove the line".into()),
            _ if value.contains(['"', '\'', '[', '{', '=']) => return None,
            word @ ("true" | "false") if word != value => {
                ("true and false are written in lower case", format!("write {key} = {word}"))
            }
            _ if value.starts_with('0') && only("") => {
                ("a number starts with a zero", "leave out the leading zeros".into())
            }
            _ if value.contains(',') && only(", ") => {
                ("a comma outside a list", "write a list as [1, 2], and a time as \"1.5s\"".into())
            }
            _ if toml::de::DeValue::parse(value).is_ok() => return None,
            _ => ("the value has no quotes", format!("write {key} = \"{value}\"")),
        };
        Some((span, message.into(), remedy))
    }
}
