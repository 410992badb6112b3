//! What the writer of an unknown word probably meant.

/// The candidate that `word` is a slip for, ignoring case: at most one edit in three letters away.
pub fn closest<'a>(word: &str, candidates: impl IntoIterator<Item = &'a str>) -> Option<&'a str> {
    let word = word.to_lowercase();
    let edits = |candidate: &str| {
        let allowed = (candidate.len() / 3).max(1);
        // Lengths settle most cases, and spare an enormous word the comparison.
        (word.chars().count().abs_diff(candidate.len()) <= allowed)
            .then(|| strsim::osa_distance(&word, &candidate.to_lowercase()))
            .filter(|&edits| edits <= allowed)
    };
    let near = candidates.into_iter().filter_map(|candidate| Some((edits(candidate)?, candidate)));
    near.min_by_key(|&(edits, _)| edits).map(|(_, candidate)| candidate)
}

/// `a`, `a or b`, `a, b or c`.
pub fn alternatives(choices: impl IntoIterator<Item = impl ToString>) -> String {
    let choices: Vec<String> = choices.into_iter().map(|choice| choice.to_string()).collect();
    match choices.as_slice() {
        [others @ .., last] if !others.is_empty() => format!("{} or {last}", others.join(", ")),
        _ => choices.concat(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_slip_finds_its_word_and_another_word_finds_none() {
        let words = ["name", "node", "deadline", "start_grace"];
        for (slip, meant) in [("nmae", "name"), ("DEADLINE", "deadline"), ("nodes", "node")] {
            assert_eq!(closest(slip, words), Some(meant));
        }
        assert_eq!(closest("start-grace", words), Some("start_grace"));
        assert_eq!(closest("colour", words), None);
        assert_eq!(closest("", words), None);
    }

    #[test]
    fn alternatives_read_as_a_sentence() {
        assert_eq!(alternatives([1]), "1");
        assert_eq!(alternatives([1, 2, 3]), "1, 2 or 3");
    }
}
