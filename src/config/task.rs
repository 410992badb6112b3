//! `[[task]]`: what is supervised, by whom, and how their votes count.
//!
//! In a cluster no default depends on `node.id`, so one text means the same on every node.

use std::time::Duration;

use super::cluster::Nodes;
use super::context::{Checked, known};
use super::document::{Document, Table};
use super::names::Names;
use super::value::Value;
use super::{restart, schema};
use crate::id::NodeId;
use crate::plan::{
    MAX_REPLICATED_TASKS, MAX_TASKS, MAX_WATCHERS, OnLost, Restart, Task, Then, Vote,
};
use crate::source::{Quoted, alternatives, closest};
use crate::time::Pretty;

/// Below this, a general-purpose kernel's own delays would be taken for misses.
const SHORTEST_DEADLINE: Duration = Duration::from_millis(1);
const DEFAULT_START_GRACE: Duration = Duration::from_secs(60);

/// Each task with its watchers, in the file's order.
pub type Tasks = Checked<Vec<Checked<(Task, Vec<NodeId>)>>>;

/// What the rest of the file means for a task.
struct Plant {
    /// The nodes that run a daemon.
    daemons: Checked<Vec<NodeId>>,
    clustered: Checked<bool>,
    has_outputs: Checked<bool>,
}

pub fn read(document: &Document, id: Checked<NodeId>, nodes: &Nodes) -> Tasks {
    let tables = known(&document.tasks)?;
    let plant = Plant {
        daemons: nodes.clone().and_then(|nodes| nodes.map_or_else(|| Ok(vec![id?]), Ok)),
        clustered: document.cluster.is_present(),
        has_outputs: known(&document.outputs).map(|outputs| !outputs.is_empty()),
    };
    let mut names = Names::default();
    let tasks: Vec<_> = tables.iter().map(|table| plant.task(table, &mut names)).collect();

    if let Some(table) = tables.get(MAX_TASKS) {
        let message = format!("there are {} tasks, and the limit is {MAX_TASKS}", tables.len());
        return Err(table.refuse("name", message, "supervise fewer, or divide the plant"));
    }
    let mut replicated = tables.iter().zip(&tasks).filter(|(_, entry)| {
        entry.as_ref().is_ok_and(|(task, watchers)| watchers.iter().any(|&node| node != task.node))
    });
    if let Some((table, _)) = replicated.nth(MAX_REPLICATED_TASKS) {
        let message =
            format!("more than {MAX_REPLICATED_TASKS} tasks are watched from other nodes");
        let remedy = "set the watchers of the less critical ones to their own node alone";
        return Err(table.refuse("watchers", message, remedy));
    }
    Ok(tasks)
}

impl Plant {
    fn task(&self, table: &Table, names: &mut Names) -> Checked<(Task, Vec<NodeId>)> {
        let name = table.required("name", "\"control\"", |value| names.claim(value));
        let node = self.node(table);
        let duration = |value: Value| value.duration(SHORTEST_DEADLINE);
        let deadline = table.required("deadline", "\"100ms\"", duration);
        let start_grace = table.optional("start_grace", duration);
        let optional = table.or("optional", false, Value::flag);
        let watchers = self.watchers(table);
        let vote = vote(table, known(&watchers).map(|watchers| watchers.len() as u8));
        let earliest = table.or("earliest", Duration::ZERO, |value| earliest(value, deadline));
        let restart = self.restart(table, node);
        let then = self.then(table, node, known(&restart).map(Option::is_some));
        let task = Task {
            name: name?,
            node: node?,
            deadline: deadline?,
            start_grace: start_grace?.unwrap_or(DEFAULT_START_GRACE.max(deadline?)),
            optional: optional?,
            replicas: Vec::new(),
            vote: vote?,
            then: Some(then?),
            aliases: Vec::new(),
            mailbox: false,
            earliest: earliest?,
            restart: restart?,
        };
        Ok((task, watchers?))
    }

    fn node(&self, table: &Table) -> Checked<NodeId> {
        let stated = table.optional("node", |value| match self.clustered {
            Ok(false) => self.daemon(value),
            _ => value.node(),
        })?;
        match (stated, known(&self.daemons)?.as_slice()) {
            (Some(node), _) | (None, &[node]) => Ok(node),
            (None, _) => {
                let message = "in a cluster, a task must say which node it runs on";
                Err(table.refuse("node", message, "add a line such as node = 1"))
            }
        }
    }

    fn watchers(&self, table: &Table) -> Checked<Vec<NodeId>> {
        let stated = table.optional("watchers", |list| {
            list.of_nodes()?.list(MAX_WATCHERS, |value| self.daemon(value))
        })?;
        stated.map_or_else(|| self.daemons.clone(), Ok)
    }

    /// A node that must run a daemon.
    fn daemon(&self, value: Value) -> Checked<NodeId> {
        let (node, daemons) = (value.node()?, known(&self.daemons)?);
        if daemons.contains(&node) {
            return Ok(node);
        }
        let (fault, cure) = match self.clustered? {
            true => ("is not in cluster.nodes", "add it there"),
            false => ("is not this machine, and there is no cluster", "add a [cluster]"),
        };
        let remedy = format!("write {}, or {cure}", alternatives(daemons));
        Err(value.refuse(format!("node {node} {fault}"), remedy))
    }

    fn restart(&self, table: &Table, node: Checked<NodeId>) -> Checked<Option<Restart>> {
        let example = "unit = \"control.service\"";
        let restart = restart::read(&table.inner("restart", &schema::RESTART, example))?;
        if restart.is_some() {
            self.acts_on(table, "restart", node?, "restart the task")?;
        }
        Ok(restart)
    }

    fn then(&self, table: &Table, node: Checked<NodeId>, restarts: Checked<bool>) -> Checked<Then> {
        let words = [("exclude", Then::Exclude), ("reboot", Then::Reboot), ("warn", Then::Warn)];
        match table.optional("then", |value| value.word(&words))? {
            Some(Then::Reboot) => {
                self.acts_on(table, "then", node?, "reboot it").map(|()| Then::Reboot)
            }
            Some(then) => Ok(then),
            None if self.clustered? || self.has_outputs? => Ok(Then::Exclude),
            None if restarts? => Ok(Then::Warn),
            None => Err(table.refuse(
                "then",
                "on a single machine with no outputs, nothing would follow from a failure",
                "add an [[output]] to put safe, a restart, then = \"reboot\", \
                 or then = \"warn\" to record failures only",
            )),
        }
    }

    /// A daemon acts only on its own machine.
    fn acts_on(&self, table: &Table, key: &str, node: NodeId, deed: &str) -> Checked<()> {
        if known(&self.daemons)?.contains(&node) {
            return Ok(());
        }
        let message = format!("node {node} runs no daemon that could {deed}");
        Err(table.refuse(key, message, format!("add {node} to cluster.nodes, or remove {key}")))
    }
}

fn earliest(value: Value, deadline: Checked<Duration>) -> Checked<Duration> {
    let (earliest, deadline) = (value.duration(Duration::ZERO)?, deadline?);
    if earliest < deadline {
        return Ok(earliest);
    }
    let message = "every beat would be either too early or too late";
    Err(value.refuse(message, format!("write a time below the deadline, {}", Pretty(deadline))))
}

fn vote(table: &Table, voters: Checked<u8>) -> Checked<Vote> {
    let needed = table.optional("vote", |value| needed(value, voters));
    let on_lost = table.or("on_lost", OnLost::Degrade, |value| {
        value.word(&[
            ("degrade", OnLost::Degrade),
            ("trip", OnLost::Trip),
            ("ignore", OnLost::Ignore),
        ])
    });
    let voters = voters?;
    Ok(Vote { needed: needed?.unwrap_or(majority(voters)), voters, on_lost: on_lost? })
}

fn majority(voters: u8) -> u8 {
    voters / 2 + 1
}

/// The K of K-out-of-N.
fn needed(value: Value, voters: Checked<u8>) -> Checked<u8> {
    let choices = "write \"or\", \"and\", \"majority\", or K out of N with two letters o: \"2oo3\"";
    let text = value.text_or(choices)?;
    let folded = text.to_lowercase();
    let number = |digits: &str| digits.trim().parse::<u8>().ok();
    let counts = folded.split_once("oo").and_then(|(needed, of)| number(needed).zip(number(of)));
    let (message, remedy) = match (folded.as_str(), counts) {
        ("or", _) => return Ok(1),
        ("and", _) => return voters,
        ("majority", _) => return voters.map(majority),
        (_, None) => {
            let slip_for = closest(text, ["or", "and", "majority"]);
            let remedy =
                slip_for.map_or(choices.into(), |word| format!("did you mean \"{word}\"?"));
            (format!("unknown vote {}", Quoted(text)), remedy)
        }
        (_, Some((needed, of))) if needed == 0 || needed > of => {
            (format!("no vote can need {needed} out of {of}"), "in KooN, make K from 1 to N".into())
        }
        (_, Some((needed, of))) if of == voters? => return Ok(needed),
        (_, Some((_, of))) => {
            let voters = voters?;
            let message =
                format!("the vote is out of {of}, but the number of watchers is {voters}");
            let fitting = format!("{}oo{voters}", majority(voters));
            (message, format!("list {of} in watchers, or write a vote such as \"{fitting}\""))
        }
    };
    Err(value.refuse(message, remedy))
}
