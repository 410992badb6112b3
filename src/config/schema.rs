//! The tables and keys that a file may hold.

use std::fmt;

/// What the format reserves and this version does not carry out, as (table, key, word). It is
/// refused, because a user who wrote it would count on it.
const NOT_SUPPORTED: &[(&str, &str, Option<&str>)] = &[
    ("", "rules", None),
    ("", "export", None),
    ("task", "earliest", None),
    ("task", "restart", None),
    ("task", "then", Some("reboot")),
    ("output", "pulse", None),
    ("output", "feedback", None),
];

pub struct Section {
    /// Empty for the top of the file.
    pub name: &'static str,
    /// Written `[[name]]`, once for each entry.
    pub repeats: bool,
    pub keys: &'static [&'static str],
}

pub const TOP: Section =
    Section { name: "", repeats: false, keys: &["node", "hardware", "cluster", "task", "output"] };

pub const NODE: Section = Section {
    name: "node",
    repeats: false,
    keys: &["id", "run_dir", "state", "stall_limit", "after_crash", "priority", "operators"],
};

pub const HARDWARE: Section =
    Section { name: "hardware", repeats: false, keys: &["device", "timeout"] };

pub const CLUSTER: Section = Section {
    name: "cluster",
    repeats: false,
    keys: &["nodes", "key_file", "group", "interfaces", "peers", "lost_after", "rejoin"],
};

pub const TASK: Section = Section {
    name: "task",
    repeats: true,
    keys: &[
        "name",
        "node",
        "deadline",
        "start_grace",
        "watchers",
        "vote",
        "on_lost",
        "then",
        "optional",
    ],
};

pub const OUTPUT: Section =
    Section { name: "output", repeats: true, keys: &["name", "chip", "line", "safe", "delay"] };

pub const SECTIONS: [&Section; 5] = [&NODE, &HARDWARE, &CLUSTER, &TASK, &OUTPUT];

impl Section {
    pub fn is_top(&self) -> bool {
        self.name.is_empty()
    }

    /// What messages call one of its keys.
    pub fn path(&self, key: &str) -> String {
        if self.is_top() { key.into() } else { format!("{}.{key}", self.name) }
    }

    /// Whether this version lacks the key or, given a word, that word as its value.
    pub fn lacks(&self, key: &str, word: Option<&str>) -> bool {
        NOT_SUPPORTED.contains(&(self.name, key, word))
    }
}

/// Shows its header.
impl fmt::Display for Section {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.repeats { write!(f, "[[{}]]", self.name) } else { write!(f, "[{}]", self.name) }
    }
}
