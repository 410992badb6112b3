//! The order in which outputs go safe.

use crate::id::OutputId;
use crate::plan::{OutputSet, Plan};
use crate::time::Time;

#[derive(Clone, Copy, Debug, Default)]
pub struct Sequence {
    running: OutputSet,
    /// When the node stopped running.
    since: Option<Time>,
}

impl Sequence {
    pub fn all_safe(&self) -> bool {
        self.running == OutputSet::EMPTY
    }

    /// The outputs to have in the run position, if that has changed.
    pub fn step(&mut self, plan: &Plan, now: Time, node_runs: bool) -> Option<OutputSet> {
        self.since = if node_runs { None } else { self.since.or(Some(now)) };
        let all = (0..plan.outputs.len()).map(OutputId::at);
        let running = match self.since {
            None => all.collect(),
            Some(since) => all
                .filter(|&id| self.running.contains(id) && now < since + plan[id].delay)
                .collect(),
        };
        (std::mem::replace(&mut self.running, running) != running).then_some(running)
    }

    pub fn next_step(&self, plan: &Plan) -> Time {
        let Some(since) = self.since else { return Time::NEVER };
        let waiting =
            (0..plan.outputs.len()).map(OutputId::at).filter(|&id| self.running.contains(id));
        waiting.map(|id| since + plan[id].delay).min().unwrap_or(Time::NEVER)
    }
}
