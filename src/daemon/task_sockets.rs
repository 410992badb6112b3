//! A datagram socket for each local task, on which it beats in the sd_notify protocol.
//!
//! Each task has its own because a socket's queue is short, and one task must not fill another's.

use std::collections::BTreeMap;
use std::fs;
use std::os::fd::AsRawFd;
use std::os::unix::net::UnixDatagram;
use std::sync::Arc;
use std::sync::atomic::AtomicI32;
use std::sync::atomic::Ordering::Relaxed;

use mio::unix::SourceFd;
use mio::{Interest, Registry, Token};
use nix::sys::resource::{Resource, getrlimit, setrlimit};
use nix::sys::socket::{setsockopt, sockopt};
use nix::unistd::Pid;

use super::arrival::Arrivals;
use super::error::StartError;
use super::run_dir::Bound;
use super::watch::FIRST_TASK;
use crate::engine::{Beat, Effects, Engine, Sign};
use crate::id::{Name, TaskId};
use crate::plan::Plan;
use crate::sys::realtime::priority_of;
use crate::time::Time;
use crate::worklist::Worklist;

/// The longest message that systemd takes.
const MESSAGE_LIMIT: usize = 4096;
/// A sender's own buffer holds a few more beats than this, even where the queue is longer.
const SENDER_BUFFER: usize = 256;

type Socket = Arc<TaskSocket>;

struct TaskSocket {
    bound: Bound<UnixDatagram>,
    /// The process that last beat on it.
    process: AtomicI32,
}

/// The sockets by name, so that a task keeps its socket and its queue when the plan changes.
#[derive(Default)]
pub struct Directory(BTreeMap<Name, Socket>);

/// The sockets of one plan. They are known to the poll by their descriptors, which outlast a plan.
pub struct TaskSockets {
    by_descriptor: Vec<Option<(TaskId, Socket)>>,
    readable: Worklist,
    /// With so many messages waiting, a socket turns the next away.
    queue_length: usize,
}

impl Directory {
    /// For each task, the highest real-time priority among the threads of the process that beats.
    pub fn priorities(&self) -> BTreeMap<Name, u8> {
        let highest = |process: i32| {
            let threads =
                fs::read_dir(format!("/proc/{process}/task")).into_iter().flatten().flatten();
            let threads = threads.filter_map(|thread| thread.file_name().to_str()?.parse().ok());
            threads.map(|thread| priority_of(Pid::from_raw(thread))).max().unwrap_or(0)
        };
        let mut known = BTreeMap::new();
        let priority = |(&task, socket): (&Name, &Socket)| {
            (
                task,
                *known
                    .entry(socket.process.load(Relaxed))
                    .or_insert_with_key(|&process| highest(process)),
            )
        };
        self.0.iter().map(priority).collect()
    }

    /// If this fails, the directory is as it was.
    pub fn open(&mut self, plan: &Plan, registry: &Registry) -> Result<TaskSockets, StartError> {
        // Where this is refused and matters, binding says so.
        let _ = getrlimit(Resource::RLIMIT_NOFILE)
            .and_then(|(_, hard)| setrlimit(Resource::RLIMIT_NOFILE, hard, hard));
        let is_local =
            |&task: &TaskId| !plan.is_replicated(task) && plan.own_replicas(task).next().is_some();
        let (mut by_name, mut by_descriptor) = (BTreeMap::new(), Vec::new());
        for task in plan.task_ids().filter(is_local) {
            let name = plan[task].name;
            let socket =
                self.0.get(&name).cloned().map_or_else(|| bind(plan, name, registry), Ok)?;
            let descriptor = socket.bound.as_raw_fd() as usize;
            by_descriptor.resize(by_descriptor.len().max(descriptor + 1), None);
            by_descriptor[descriptor] = Some((task, socket.clone()));
            by_name.insert(name, socket);
        }
        self.0 = by_name;
        let setting = fs::read_to_string("/proc/sys/net/unix/max_dgram_qlen").ok();
        let limit: usize = setting.and_then(|text| text.trim().parse().ok()).unwrap_or(10);
        let mut sockets = TaskSockets {
            readable: Worklist::new(by_descriptor.len()),
            by_descriptor,
            queue_length: (limit + 1).clamp(2, SENDER_BUFFER),
        };
        // The poll may have told of them while another plan was in force.
        (0..sockets.by_descriptor.len()).for_each(|descriptor| sockets.mark_readable(descriptor));
        Ok(sockets)
    }
}

fn bind(plan: &Plan, task: Name, registry: &Registry) -> Result<Socket, StartError> {
    let bound = Bound::new(plan.node.task_socket(task), 0o600, |path| {
        let socket = UnixDatagram::bind(path)?;
        setsockopt(&socket, sockopt::ReceiveTimestampns, &true)?;
        setsockopt(&socket, sockopt::PassCred, &true)?;
        let descriptor = socket.as_raw_fd();
        registry.register(
            &mut SourceFd(&descriptor),
            Token(FIRST_TASK + descriptor as usize),
            Interest::READABLE,
        )?;
        Ok(socket)
    });
    bound.map(|bound| Arc::new(TaskSocket { bound, process: AtomicI32::new(0) }))
}

impl TaskSockets {
    /// No fewer than there are.
    pub fn most(&self) -> usize {
        self.by_descriptor.len()
    }

    pub fn mark_readable(&mut self, descriptor: usize) {
        if self.by_descriptor.get(descriptor).is_some_and(Option::is_some) {
            self.readable.insert(descriptor);
        }
    }

    /// Whether something is left for the next turn, of which the poll will not tell again.
    pub fn has_backlog(&self) -> bool {
        !self.readable.as_slice().is_empty()
    }

    /// Hands on all that arrived up to `now`, which is no more than each queue holds.
    pub fn drain(
        &mut self,
        arrivals: &Arrivals,
        now: Time,
        engine: &mut Engine,
        effects: &mut dyn Effects,
    ) {
        let mut buffer = [0; MESSAGE_LIMIT];
        self.readable.retain(|descriptor| {
            let Some((task, socket)) = &self.by_descriptor[descriptor] else { return false };
            let mut beats = 0;
            while let Some(arrival) = arrivals.receive(&*socket.bound, &mut buffer) {
                if beats >= self.queue_length {
                    engine.forgive_until(arrival.at.min(now), *task);
                }
                let (sign, phase) = parse(&buffer[..arrival.length]);
                phase
                    .into_iter()
                    .for_each(|phase| engine.claim(arrival.at, *task, None, phase, effects));
                if let Some(sign) = sign {
                    engine.beat(
                        arrival.at,
                        *task,
                        Beat { stamp: None, sign, priority: 0 },
                        effects,
                    );
                    arrival
                        .sender
                        .iter()
                        .for_each(|sender| socket.process.store(sender.pid(), Relaxed));
                    beats += 1;
                }
                if arrival.at > now {
                    return true;
                }
            }
            if beats >= self.queue_length {
                engine.forgive_until(now, *task);
            }
            false
        });
    }
}

/// The gravest sign in a message, and the phase that it sets.
fn parse(message: &[u8]) -> (Option<Sign>, Option<i32>) {
    const SIGNS: [(&[u8], Sign); 3] = [
        (b"WATCHDOG=trigger", Sign::Error),
        (b"STOPPING=1", Sign::Off),
        (b"WATCHDOG=1", Sign::Alive),
    ];
    let lines = || message.strip_suffix(b"\0").unwrap_or(message).split(|&byte| byte == b'\n');
    let sign =
        SIGNS.into_iter().find(|(text, _)| lines().any(|line| line == *text)).map(|(_, sign)| sign);
    let phase = lines().find_map(|line| {
        str::from_utf8(line.strip_prefix(b"X_PLANTWD_PHASE=")?).ok()?.parse().ok()
    });
    (sign, phase)
}
