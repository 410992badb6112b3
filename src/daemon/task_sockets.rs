//! A datagram socket for each local task, on which it beats in the sd_notify protocol.
//!
//! Each task has its own because a socket's queue is short, and one task must not fill another's.

use std::fs;
use std::os::unix::net::UnixDatagram;

use nix::sys::resource::{Resource, getrlimit, setrlimit};
use nix::sys::socket::{setsockopt, sockopt};

use super::arrival::Arrivals;
use super::error::StartError;
use super::run_dir::RunDir;
use crate::engine::{Beat, Effects, Engine};
use crate::id::TaskId;
use crate::plan::Plan;
use crate::time::Time;
use crate::worklist::Worklist;

/// The longest message that systemd takes.
const MESSAGE_LIMIT: usize = 4096;
/// A sender's own buffer holds a few more beats than this, even where the queue is longer.
const SENDER_BUFFER: usize = 256;

pub struct TaskSockets {
    sockets: Vec<(TaskId, UnixDatagram)>,
    readable: Worklist,
    /// With so many messages waiting, a socket turns the next away.
    queue_length: usize,
}

impl TaskSockets {
    pub fn open(plan: &Plan, run_dir: &mut RunDir) -> Result<TaskSockets, StartError> {
        // Where this is refused and matters, binding says so.
        let _ = getrlimit(Resource::RLIMIT_NOFILE)
            .and_then(|(_, hard)| setrlimit(Resource::RLIMIT_NOFILE, hard, hard));
        let mut sockets = Vec::new();
        for task in plan.task_ids() {
            if plan[task].node == plan.node.id && !plan.is_replicated(task) {
                let socket =
                    run_dir.bind(plan.node.task_socket(plan[task].name), 0o600, |path| {
                        let socket = UnixDatagram::bind(path)?;
                        setsockopt(&socket, sockopt::ReceiveTimestampns, &true)?;
                        Ok(socket)
                    })?;
                sockets.push((task, socket));
            }
        }
        let setting = fs::read_to_string("/proc/sys/net/unix/max_dgram_qlen").ok();
        let limit: usize = setting.and_then(|text| text.trim().parse().ok()).unwrap_or(10);
        let queue_length = (limit + 1).clamp(2, SENDER_BUFFER);
        Ok(TaskSockets { readable: Worklist::new(sockets.len()), sockets, queue_length })
    }

    pub fn sockets(&self) -> impl Iterator<Item = &UnixDatagram> {
        self.sockets.iter().map(|(_, socket)| socket)
    }

    pub fn mark_readable(&mut self, place: usize) {
        self.readable.insert(place);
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
        self.readable.retain(|place| {
            let (task, socket) = &self.sockets[place];
            let mut beats = 0;
            while let Some(arrival) = arrivals.receive(socket, &mut buffer) {
                if beats >= self.queue_length {
                    engine.forgive_until(arrival.at.min(now), *task);
                }
                if let Some(beat) = parse(&buffer[..arrival.length]) {
                    engine.beat(arrival.at, *task, beat, effects);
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

fn parse(message: &[u8]) -> Option<Beat> {
    let message = message.strip_suffix(b"\0").unwrap_or(message);
    let says = |line: &[u8]| message.split(|&byte| byte == b'\n').any(|said| said == line);
    let signs_off = says(b"STOPPING=1");
    (signs_off || says(b"WATCHDOG=1")).then_some(Beat { stamp: None, signs_off })
}
