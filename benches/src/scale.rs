//! What many local tasks cost, and what they do to the reaction for one more.

use std::thread;

use crate::figure::{Figure, Target};
use crate::machine::{Usage, eventually};
use crate::node::{self, Node};
use crate::{Effort, crowd, reaction};

/// With the one that trips, the last is the limit.
const COUNTS: [(usize, &str); 3] = [(99, "100"), (999, "1,000"), (9999, "10,000")];

pub fn measure(effort: Effort) -> Vec<Figure> {
    let trips = effort.count(300);
    let alone = reaction::trips(reaction::one_node(), trips).0.median();
    let (mut figures, mut last_cost) = (Vec::new(), None);
    for (count, words) in COUNTS {
        let node =
            Node::single(&(crowd::tables(count) + &node::task("control", reaction::DEADLINE)));
        let _crowd = crowd::start(&node.directory, count);
        let is_heard =
            |task: &serde_json::Value| task["phase"] == "ok" || task["name"] == "control";
        eventually(|| node.status()["tasks"].as_array()?.iter().all(is_heard).then_some(()));
        let processes = node.processes();
        let before = Usage::of(&processes);
        thread::sleep(effort.time(20));
        let cost = Usage::of(&processes).percent_of_a_core_since(before);
        let figure = || Figure::new(format!("CPU for {words} local tasks"), cost, "% of a core");
        figures.push(match last_cost.replace(cost) {
            Some(last) => figure().beside("a tenth as many", last).target(Target::AtMost(10.0)),
            None => figure(),
        });
        figures.extend((count == COUNTS[2].0).then(|| figure().target(Target::AtMost(10.0))));
        let late = reaction::trips(node, trips).0.median();
        let figure = Figure::new(format!("Deadline to output among {words}, median"), late, "µs");
        figures.push(figure.beside("one task", alone).target(Target::AtMost(2.0)));
    }
    figures
}
