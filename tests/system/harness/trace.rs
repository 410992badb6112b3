//! What simulated devices have written.

use std::fs;
use std::path::Path;
use std::time::Duration;

/// Each line's time, and the rest of it: `17 1`, or `feed`.
#[derive(Debug)]
pub struct Trace(Vec<(Duration, String)>);

impl Trace {
    /// A file that is missing is empty, and a line that is half written is left for the next time.
    pub fn read(path: &Path) -> Trace {
        let text = fs::read_to_string(path).unwrap_or_default();
        let lines = text.split_inclusive('\n').filter_map(|line| line.strip_suffix('\n'));
        let parse = |line: &str| {
            let (time, what) = line.split_once(' ').unwrap();
            (Duration::from_nanos(time.parse().unwrap()), what.to_owned())
        };
        Trace(lines.map(parse).collect())
    }

    /// Everything but the feeds, in order.
    pub fn steps(&self) -> Vec<&str> {
        self.0.iter().map(|(_, what)| what.as_str()).filter(|&what| what != "feed").collect()
    }

    pub fn feeds(&self) -> usize {
        self.0.len() - self.steps().len()
    }

    pub fn feed_times(&self) -> Vec<Duration> {
        self.0.iter().filter(|(_, what)| what == "feed").map(|(time, _)| *time).collect()
    }

    /// Every level that the line has been given.
    pub fn levels(&self, line: u32) -> Vec<u8> {
        let prefix = format!("{line} ");
        let levels = self.0.iter().filter_map(|(_, what)| what.strip_prefix(&prefix));
        levels.map(|level| level.parse().unwrap()).collect()
    }

    /// When the line was given each of them.
    pub fn changes(&self, line: u32) -> Vec<Duration> {
        let prefix = format!("{line} ");
        self.0.iter().filter(|(_, what)| what.starts_with(&prefix)).map(|(time, _)| *time).collect()
    }

    /// When the line was last given a level.
    pub fn last_change(&self, line: u32) -> Duration {
        *self.changes(line).last().unwrap()
    }
}
