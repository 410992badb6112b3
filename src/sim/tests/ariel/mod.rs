//! Every guard and action of Ariel, on three nodes.
//!
//! Most are told as scenarios. Those that need slow links, late daemons or a reload drive the world
//! themselves.

mod actions;
mod branches;
mod guards;
mod paper;
mod treatment;

use super::*;
use crate::engine::Message;
use crate::scenario::tests::{CONTROLLED, check, plans};

/// Task 2 runs on node 2, and watchdogs 21 to 23 give it 100 ms.
const SECOND: &str = r#"
    TASK 2 = "second" IS NODE 2
    TASK 21 IS NODE 1  WATCHDOG 21 WATCHES 2 HEARTBEATS EVERY 100 MS END WATCHDOG
    TASK 22 IS NODE 2  WATCHDOG 22 WATCHES 2 HEARTBEATS EVERY 100 MS END WATCHDOG
    TASK 23 IS NODE 3  WATCHDOG 23 WATCHES 2 HEARTBEATS EVERY 100 MS END WATCHDOG
"#;

/// For each guard, every node's mailbox 99 gets its place from 1 when it comes to hold, and the
/// negative of that when it ceases to.
fn probes(guards: &[&str]) -> String {
    let probe = |(guard, number)| {
        format!("IF [ {guard} ] THEN SEND {number} T99 ELSE SEND -{number} T99 FI\n")
    };
    guards.iter().zip(1..).map(probe).collect()
}

/// Expects of each node that the probe's guard is false at first, and changes just at these times,
/// in milliseconds, give or take a few hops.
fn flips(probe: i32, nodes: &[u8], times: &[u64]) -> String {
    let mut lines = String::new();
    for node in nodes {
        for (place, time) in times.iter().enumerate() {
            let number = if place % 2 == 0 { probe } else { -probe };
            let window = format!("between {time}ms and {}ms", time + 2);
            lines += &format!("\nexpect SEND {number} to 99 on node {node} once {window}");
        }
        let (rises, falls) = (times.len().div_ceil(2), times.len() / 2);
        lines += &format!("\nexpect SEND {probe} to 99 on node {node} {rises} times");
        lines += &format!("\nexpect SEND -{probe} to 99 on node {node} {falls} times after 1ms");
    }
    lines
}

/// Checks that on all three nodes each guard changes just at its times.
#[track_caller]
fn check_guards(toml: &str, ariel: &str, scenario: &str, guards: &[(&str, &[u64])]) {
    let texts: Vec<_> = guards.iter().map(|&(guard, _)| guard).collect();
    let expected =
        guards.iter().zip(1..).map(|((_, times), probe)| flips(probe, &[1, 2, 3], times));
    let plans = plans(toml, &format!("{ariel}\n{}", probes(&texts)));
    check(&plans, &format!("{scenario}{}", expected.collect::<String>()));
}

impl Plant {
    fn under(ariel: &str) -> Plant {
        Plant::of(plans("", ariel)).started()
    }

    /// How often each node has sent the number.
    fn sent(&self, number: i32) -> Vec<usize> {
        let is_it = |(_, deed): &(Time, Deed)| matches!(deed, Deed::Tell { message, .. } if *message == Message::Number(number));
        self.nodes().map(|node| node.deeds().into_iter().filter(is_it).count()).collect()
    }

    fn slow(&mut self, from: Party, to: Party, milliseconds: u64) {
        self.network.set_path(from, to, Some(ms(milliseconds)));
    }

    /// Every link between two nodes takes that long or, with no time, is cut.
    fn set_links(&mut self, delay: Option<Duration>) {
        for (from, to) in [(1, 2), (1, 3), (2, 1), (2, 3), (3, 1), (3, 2)] {
            self.network.set_path(node(from), node(to), delay);
        }
    }
}
