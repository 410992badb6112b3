//! The shape of the source: no module depends on itself through others, and only the client is public.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::Path;

const SOURCE: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/src");

/// All the code in a file or beneath a directory, without tests and comments.
fn code(path: &Path) -> String {
    if path.file_stem().is_some_and(|name| name == "tests" || name == "chaos") {
        return String::new();
    }
    if let Ok(entries) = fs::read_dir(path) {
        return entries.map(|entry| code(&entry.unwrap().path())).collect();
    }
    let text = fs::read_to_string(path).unwrap();
    let lines = text.lines().take_while(|&line| line != "mod tests {");
    lines.filter(|line| !line.trim().starts_with("//")).flat_map(|line| [line, "\n"]).collect()
}

/// The modules that are named after `crate::`, alone or in braces.
fn used_by(code: &str) -> BTreeSet<String> {
    let word = |text: &str| text.trim().chars().take_while(char::is_ascii_lowercase).collect();
    let paths = code.split("crate::").skip(1).flat_map(|rest| match rest.strip_prefix('{') {
        Some(list) => list.split('}').next().unwrap().split(',').collect(),
        None => vec![rest],
    });
    paths.map(word).collect()
}

#[test]
fn no_module_is_part_of_a_cycle() {
    let module = |path: &Path| {
        let name = path.file_stem().unwrap().to_str().unwrap().to_owned();
        (name.clone(), &used_by(&code(path)) - &[name].into())
    };
    let entries = fs::read_dir(SOURCE).unwrap();
    let mut left: BTreeMap<_, _> = entries.map(|entry| module(&entry.unwrap().path())).collect();
    assert!(left["daemon"].contains("engine"));
    while let Some((leaf, _)) =
        left.iter().find(|(_, used)| !used.iter().any(|it| left.contains_key(it)))
    {
        left.remove(&leaf.clone());
    }
    assert!(left.is_empty(), "these are in a cycle, or use one: {left:#?}");
}

#[test]
fn nothing_but_the_client_is_public() {
    let root = code(&Path::new(SOURCE).join("lib.rs"));
    let lines: Vec<_> = root.lines().collect();
    let is_apart = |before: &str| before == "#[doc(hidden)]" || before.contains("fuzzing");
    let public = lines.windows(2).filter(|pair| pair[1].starts_with("pub ") && !is_apart(pair[0]));
    let public: Vec<_> = public.map(|pair| pair[1]).collect();
    assert_eq!(public, ["pub use client::{Message, Messages, Task};"]);
}
