//! The shape of the source: no module depends on itself through its siblings, and only the client is
//! public.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::{Path, PathBuf};

const SOURCE: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/src");

/// Its path from the crate's root.
type Module = Vec<String>;

/// Without tests and comments.
fn code(file: &Path) -> String {
    let text = fs::read_to_string(file).unwrap();
    let lines = text.lines().take_while(|&line| line != "mod tests {");
    lines.filter(|line| !line.trim().starts_with("//")).flat_map(|line| [line, "\n"]).collect()
}

/// The files at or beneath `path`, but for tests.
fn files(path: PathBuf, module: Module) -> Vec<(Module, PathBuf)> {
    let Ok(entries) = fs::read_dir(&path) else { return vec![(module, path)] };
    let beneath = |path: PathBuf| match path.file_stem().unwrap().to_str().unwrap() {
        "tests" => vec![],
        _ if path.is_file() && path.extension().unwrap() != "rs" => vec![],
        "mod" | "lib" => files(path, module.clone()),
        name => files(path.clone(), [&module[..], &[name.into()]].concat()),
    };
    entries.flat_map(|entry| beneath(entry.unwrap().path())).collect()
}

/// Where a path leads from `module`, or each of those in its braces.
fn follow(mut module: Module, path: &str) -> Vec<Module> {
    if let Some(list) = path.strip_prefix('{') {
        let paths = list.split('}').next().unwrap().split(',');
        return paths.flat_map(|path| follow(module.clone(), path.trim())).collect();
    }
    let word = path.split(|it: char| !it.is_alphanumeric() && it != '_').next().unwrap();
    match word {
        "crate" => module.clear(),
        "super" => drop(module.pop()),
        _ => module.push(word.into()),
    }
    match path[word.len()..].strip_prefix("::") {
        Some(rest) => follow(module, rest),
        None => vec![module],
    }
}

/// Each module, with the siblings that it or anything within it uses.
fn uses() -> BTreeMap<Module, BTreeSet<Module>> {
    let mut uses: BTreeMap<_, BTreeSet<_>> = BTreeMap::new();
    for (user, file) in files(SOURCE.into(), vec![]) {
        let code = code(&file);
        let starts = code.match_indices("crate::").chain(code.match_indices("super::"));
        let starts = starts.filter(|&(at, _)| !code[..at].ends_with("::"));
        for used in starts.flat_map(|(at, _)| follow(user.clone(), &code[at..])) {
            if let Some(fork) = user.iter().zip(&used).position(|(ours, theirs)| ours != theirs) {
                uses.entry(user[..=fork].to_vec()).or_default().insert(used[..=fork].to_vec());
            }
        }
    }
    uses
}

#[test]
fn no_module_is_part_of_a_cycle() {
    let (mut left, module) = (uses(), |path| follow(vec![], path).remove(0));
    assert!(left[&module("daemon")].contains(&module("engine")));
    assert!(left[&module("daemon::office")].contains(&module("daemon::upgrade")));
    while let Some((leaf, _)) =
        left.iter().find(|(_, used)| !used.iter().any(|it| left.contains_key(it)))
    {
        left.remove(&leaf.clone());
    }
    let left: Vec<_> = left.keys().map(|module| module.join("::")).collect();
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
