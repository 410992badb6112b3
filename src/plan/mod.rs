//! The validated description of a plant, as one node needs it.
//!
//! Front ends lower to a [`Plan`] and everything else reads it. Every id in a plan is a valid
//! place in its tables, and every limit below holds.

mod bound;
mod vote;

use std::collections::BTreeMap;
use std::fmt::Write;
use std::net::SocketAddrV4;
use std::ops::Index;
use std::path::PathBuf;
use std::time::Duration;

use crate::id::{LogicalId, Name, NodeId, OutputId, ReplicaId, Tag, TaskId};
use crate::rcode::Program;

pub use bound::Bound;
pub use vote::{OnLost, Then, Vote};

pub const MAX_NODES: usize = 32;
pub const MAX_TASKS: usize = 10_000;
pub const MAX_REPLICATED_TASKS: usize = 1_000;
/// Replicas of one task: a trip carries all their votes in one datagram.
pub const MAX_WATCHERS: usize = 32;
/// The positions of all outputs fit one machine word.
pub const MAX_OUTPUTS: usize = 64;
/// Interfaces for the group, and likewise addresses of one peer.
pub const MAX_NETWORKS: usize = 4;

#[derive(Clone, Debug, PartialEq)]
pub struct Plan {
    pub node: Node,
    pub hardware: Hardware,
    /// Absent on a single machine, which opens no network socket.
    pub cluster: Option<Cluster>,
    pub tasks: Vec<Task>,
    pub replicas: Vec<Replica>,
    pub logicals: Vec<Logical>,
    pub program: Program,
    pub outputs: Vec<Output>,
}

/// The machine that this plan is for.
#[derive(Clone, Debug, PartialEq)]
pub struct Node {
    /// Not among the cluster's nodes on a machine that only runs tasks.
    pub id: NodeId,
    pub run_dir: PathBuf,
    /// Never empty. Each place holds a whole copy.
    pub state: Vec<StatePlace>,
    /// The longest that the loop may be late.
    pub stall_limit: Duration,
    pub after_crash: AfterCrash,
    /// The loop's SCHED_FIFO priority, 1 to 99.
    pub priority: u8,
    /// A group whose members may act through the control socket, beside root and the daemon's user.
    pub operators: Option<String>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum StatePlace {
    /// A file, a pmem block device or a DAX character device.
    Path(PathBuf),
    /// Reserved RAM, reached through /dev/mem.
    Memory { address: u64, length: u64 },
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum AfterCrash {
    Exclude,
    Arm,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Hardware {
    pub device: WatchdogDevice,
    /// Whole seconds, at least one.
    pub timeout: Duration,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum WatchdogDevice {
    Path(PathBuf),
    /// What the driver calls itself, such as `i6300ESB timer`.
    Identity(String),
    /// PID 1 holds the chip and supervises the daemon.
    Systemd,
    None,
    Simulated(PathBuf),
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Cluster {
    /// The nodes that run a daemon, ascending.
    pub nodes: Vec<NodeId>,
    pub key_file: PathBuf,
    pub network: Network,
    pub lost_after: Duration,
    pub rejoin: Rejoin,
}

/// Where datagrams go. With no group, every node has an entry in `peers`.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Network {
    pub group: Option<SocketAddrV4>,
    /// The group is used on all of these at once; with none, where the routing table says.
    pub interfaces: Vec<String>,
    /// A node listens on each of its addresses.
    pub peers: BTreeMap<NodeId, Vec<SocketAddrV4>>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Rejoin {
    Reset,
    Auto,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Task {
    pub name: Name,
    /// Where it runs. That node need not run a daemon.
    pub node: NodeId,
    pub deadline: Duration,
    pub start_grace: Duration,
    /// Supervised only from a beat until it signs off.
    pub optional: bool,
    /// Never empty.
    pub replicas: Vec<ReplicaId>,
    pub vote: Vote,
    pub then: Then,
}

/// One watchdog timer for one task on one node.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Replica {
    pub task: TaskId,
    pub node: NodeId,
    /// Unique in the plan.
    pub tag: Tag,
}

/// A group of replicas that a guard counts over.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Logical {
    pub members: Vec<ReplicaId>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Output {
    pub name: Name,
    pub chip: GpioChip,
    pub line: Line,
    /// The level on the pin in the safe position.
    pub safe: Level,
    /// How long after a trip it goes safe.
    pub delay: Duration,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum GpioChip {
    Label(String),
    Path(PathBuf),
    Simulated(PathBuf),
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Line {
    Offset(u32),
    Name(String),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Level {
    Low,
    High,
}

/// A set of a plan's outputs.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct OutputSet(u64);

impl OutputSet {
    pub const EMPTY: OutputSet = OutputSet(0);

    pub fn contains(self, output: OutputId) -> bool {
        self.0 & (1 << output.0) != 0
    }
}

impl FromIterator<OutputId> for OutputSet {
    fn from_iter<I: IntoIterator<Item = OutputId>>(outputs: I) -> OutputSet {
        OutputSet(outputs.into_iter().fold(0, |set, output| set | 1 << output.0))
    }
}

impl Plan {
    /// The nodes that run a daemon, ascending.
    pub fn nodes(&self) -> &[NodeId] {
        match &self.cluster {
            Some(cluster) => &cluster.nodes,
            None => std::slice::from_ref(&self.node.id),
        }
    }

    /// A single machine with no outputs has nothing that a latch could hold.
    pub fn latches(&self) -> bool {
        self.cluster.is_some() || !self.outputs.is_empty()
    }

    pub fn task_ids(&self) -> impl Iterator<Item = TaskId> + use<> {
        (0..self.tasks.len()).map(TaskId::at)
    }

    pub fn task_named(&self, name: &str) -> Option<TaskId> {
        let place = self.tasks.iter().position(|task| task.name.as_str() == name);
        place.map(TaskId::at)
    }

    /// Whether the task is watched from another node, and so beats over the network.
    pub fn is_replicated(&self, task: TaskId) -> bool {
        let task = &self[task];
        task.replicas.iter().any(|&replica| self[replica].node != task.node)
    }

    /// The task's replicas on this node.
    pub fn own_replicas(&self, task: TaskId) -> impl Iterator<Item = ReplicaId> {
        self[task].replicas.iter().copied().filter(|&id| self[id].node == self.node.id)
    }

    /// Adds a task with a replica on each of `watchers`, and the rule that counts their votes.
    /// `task.replicas` is filled in here.
    pub fn supervise(&mut self, mut task: Task, watchers: &[NodeId]) {
        let id = TaskId::at(self.tasks.len());
        for (place, &node) in watchers.iter().enumerate() {
            let earlier = watchers[..place].iter().filter(|&&other| other == node).count();
            let tag = Tag::of(&format!("{}/{node}/{earlier}", task.name));
            task.replicas.push(ReplicaId::at(self.replicas.len()));
            self.replicas.push(Replica { task: id, node, tag });
        }
        let voters = LogicalId::at(self.logicals.len());
        self.logicals.push(Logical { members: task.replicas.clone() });
        self.program.push(task.vote.rule(voters, id, task.then));
        self.tasks.push(task);
    }

    /// Sums up what all nodes must agree on, whatever the order of tasks in their files. Devices,
    /// paths and addresses are each node's own.
    pub fn digest(&self) -> Tag {
        let mut lines: Vec<String> = self.tasks.iter().map(|task| self.describe(task)).collect();
        if let Some(Cluster { nodes, lost_after, .. }) = &self.cluster {
            let mut line = format!("cluster {}", lost_after.as_nanos());
            nodes.iter().for_each(|node| write!(line, " {node}").expect("a string grows"));
            lines.push(line);
        }
        lines.sort();
        Tag::of(&lines.join("\n"))
    }

    fn describe(&self, task: &Task) -> String {
        let Task { name, node, optional, vote, then, .. } = task;
        let (deadline, grace) = (task.deadline.as_nanos(), task.start_grace.as_nanos());
        let mut watchers: Vec<_> =
            task.replicas.iter().map(|&id| self[id].node.to_string()).collect();
        watchers.sort();
        let (watchers, on_lost) = (watchers.join(","), vote.on_lost);
        format!(
            "task {name} {node} {deadline} {grace} {optional} {watchers} {vote} {on_lost} {then}"
        )
    }
}

impl Node {
    pub fn control_socket(&self) -> PathBuf {
        self.run_dir.join("control.sock")
    }

    pub fn task_socket(&self, task: Name) -> PathBuf {
        self.run_dir.join(format!("tasks/{task}.sock"))
    }
}

macro_rules! tables {
    ($($table:ident[$id:ty]: $entry:ty;)*) => {$(
        impl Index<$id> for Plan {
            type Output = $entry;

            fn index(&self, id: $id) -> &$entry {
                &self.$table[id.index()]
            }
        }
    )*};
}

tables! {
    tasks[TaskId]: Task;
    replicas[ReplicaId]: Replica;
    logicals[LogicalId]: Logical;
    outputs[OutputId]: Output;
}
