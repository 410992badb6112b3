//! A configuration file, as a usual one and what a test changes in it.

use std::collections::BTreeMap;
use std::fmt::{self, Display};
use std::time::Duration;

use serde_json::Value;

/// Of the task `control`: long enough that a busy machine causes no miss.
pub const DEADLINE: Duration = Duration::from_millis(500);
/// The line of the output `permit`, which is 1 at run.
pub const PERMIT: u32 = 17;
pub const GROUP: &str = "239.255.77.1:7701";
/// The chip and the outputs share a file, which so shows their order.
pub const DEVICES: &str = "devices";

/// Keys by table. The table `task.control` is the `[[task]]` of that name, and so for outputs.
#[derive(Clone, Default)]
pub struct Config(BTreeMap<String, BTreeMap<String, Value>>);

impl Config {
    /// One machine, with the task `control`, the output `permit` and a chip.
    pub fn single() -> Config {
        Config::default()
            .set("node.run_dir", "run")
            .set("node.state", "state")
            .set("node.stall_limit", "2s")
            .set("hardware.device", format!("sim:{DEVICES}"))
            .task("control")
            .output("permit", PERMIT)
    }

    /// The same on three machines, with a vote of 2oo3.
    pub fn cluster() -> Config {
        Config::single()
            .set("cluster.nodes", [1, 2, 3])
            .set("cluster.key_file", "key")
            .set("cluster.group", GROUP)
            .set("cluster.interfaces", ["eth0"])
            .set("cluster.lost_after", "1s")
    }

    /// Adds a task that runs on node 1.
    pub fn task(self, name: &str) -> Config {
        self.set(&format!("task.{name}.node"), 1)
            .set(&format!("task.{name}.deadline"), format!("{}ms", DEADLINE.as_millis()))
    }

    /// Adds a simulated output that is safe when low.
    pub fn output(self, name: &str, line: u32) -> Config {
        self.set(&format!("output.{name}.chip"), format!("sim:{DEVICES}"))
            .set(&format!("output.{name}.line"), line)
            .set(&format!("output.{name}.safe"), "low")
    }

    pub fn set(mut self, path: &str, value: impl Into<Value>) -> Config {
        let (table, key) = path.rsplit_once('.').unwrap();
        self.0.entry(table.into()).or_default().insert(key.into(), value.into());
        self
    }

    /// Removes a table or a key.
    pub fn without(mut self, path: &str) -> Config {
        if self.0.remove(path).is_none() {
            let (table, key) = path.rsplit_once('.').unwrap();
            self.0.get_mut(table).unwrap().remove(key).unwrap();
        }
        self
    }
}

impl Display for Config {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for (table, keys) in &self.0 {
            match table.split_once('.') {
                Some((list @ ("task" | "output"), name)) => {
                    writeln!(f, "[[{list}]]\nname = {name:?}")?
                }
                _ => writeln!(f, "[{table}]")?,
            }
            // Texts, numbers and lists are the same in JSON and in TOML.
            keys.iter().try_for_each(|(key, value)| writeln!(f, "{key} = {value}"))?;
        }
        Ok(())
    }
}
