//! Finds the directives of a C header.

use crate::ariel::lexer::is_word_character;
use crate::source::Span;

/// A line that starts with `#`, with its comments blanked and its continuations joined.
pub struct Directive {
    /// In lower case.
    pub word: String,
    pub rest: String,
    /// Where `rest` stands in the header.
    pub span: Span,
}

/// Fails with the start of a comment that is never closed.
pub fn directives(text: &str) -> Result<Vec<Directive>, Span> {
    let mut end = 0;
    let directive = |line: &str| {
        let start = end;
        end += line.len();
        let after_hash = line.trim_start().strip_prefix('#')?.trim_start();
        let (word, rest) = split_word(after_hash);
        let start = start + line.len() - rest.trim_start().len();
        let rest = rest.trim();
        let span = if rest.is_empty() { end - line.len()..end } else { start..start + rest.len() };
        Some(Directive { word: word.to_lowercase(), rest: rest.into(), span })
    };
    Ok(blanked(text)?.split_inclusive('\n').filter_map(directive).collect())
}

/// The word at the start, which may be empty, and what follows.
pub fn split_word(text: &str) -> (&str, &str) {
    text.split_at(text.find(|character| !is_word_character(character)).unwrap_or(text.len()))
}

/// Blanks keep every offset.
fn blanked(text: &str) -> Result<String, Span> {
    let joined = text.replace("\\\n", "  ");
    let (mut kept, mut rest) = (String::with_capacity(text.len()), joined.as_str());
    while let Some(first) = rest.chars().next() {
        let (length, is_comment) = if let Some(inside) = rest.strip_prefix("/*") {
            (inside.find("*/").ok_or(kept.len()..kept.len() + 2)? + 4, true)
        } else if rest.starts_with("//") {
            (rest.find('\n').unwrap_or(rest.len()), true)
        } else if first == '"' || first == '\'' {
            (literal_length(rest, first), false)
        } else {
            (first.len_utf8(), false)
        };
        match is_comment {
            true => kept.extend(std::iter::repeat_n(' ', length)),
            false => kept.push_str(&rest[..length]),
        }
        rest = &rest[length..];
    }
    Ok(kept)
}

/// One that is not closed ends with its line.
fn literal_length(text: &str, quote: char) -> usize {
    let mut is_escaped = false;
    for (at, character) in text.char_indices().skip(1) {
        if character == '\n' || (character == quote && !is_escaped) {
            return at + 1;
        }
        is_escaped = character == '\\' && !is_escaped;
    }
    text.len()
}
