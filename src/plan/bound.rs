//! How long a silent task can leave an output at run (S1).

use std::time::Duration;

use super::{Plan, Task, Then};

/// From the task's last beat until the last output of this node is safe. Absent if that may never
/// happen.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Bound {
    pub all_present: Option<Duration>,
    /// With any of the other nodes lost, or going so at the worst moment.
    pub with_lost: Option<Duration>,
}

impl Plan {
    /// `stall_limit` is the allowance for the loop's lateness and for one hop of the network.
    pub fn bound(&self, task: &Task) -> Bound {
        let delay = self.longest_delay();
        let all_present = (task.then != Some(Then::Warn) && self.latches())
            .then(|| task.deadline + self.node.stall_limit + delay);
        let remote = task.replicas.iter().filter(|&&id| self[id].node != self.node.id).count();
        let with_lost = match &self.cluster {
            _ if !task.vote.can_trip(remote) => None,
            Some(cluster) if remote > 0 => all_present.map(|bound| bound + cluster.lost_after),
            _ => all_present,
        };
        Bound { all_present, with_lost }
    }
}
