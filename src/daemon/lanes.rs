//! The queues between the loop and the office. All are bounded and free of locks, so the loop never
//! waits for the office, whatever has become of it.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use mio::Waker;
use nix::errno::Errno;
use rtrb::{Consumer, Producer, RingBuffer};

use crate::device::gpio::WriteFailure;
use crate::engine::{Event, Memory, Peers, Refusal, Released, Replica, State};
use crate::id::Remark;
use crate::plan::OutputSet;
use crate::time::Time;
use crate::wire::Health;

/// More than a trip of every kind at once makes. Beyond it events are counted and dropped.
const EVENTS: usize = 256;

pub enum Order {
    /// Fill this in. It comes with room for every replica, so that the loop need not allocate.
    Observe(Box<Snapshot>),
    Trip {
        by: Remark,
        reason: Remark,
    },
    Reset {
        by: Remark,
        alone: bool,
    },
}

pub enum Answer {
    Observed(Box<Snapshot>),
    Tripped,
    Reset(Released),
    Refused(Refusal),
}

/// All that the loop knows, at one instant.
pub struct Snapshot {
    pub now: Time,
    pub state: State,
    pub memory: Memory,
    pub replicas: Vec<Replica>,
    pub peers: Peers,
    pub wire: Health,
    pub vitals: Vitals,
}

/// How the loop and its devices are doing.
#[derive(Clone, Copy, Debug, Default)]
pub struct Vitals {
    pub running: OutputSet,
    pub output_failure: Option<WriteFailure>,
    pub feed_failure: Option<Errno>,
    pub worst_delay: Duration,
    pub dropped_events: u64,
}

pub struct LoopEnd {
    pub orders: Consumer<Order>,
    pub answers: Producer<Answer>,
    pub events: Producer<(Time, Event)>,
    /// Each supersedes the one before.
    pub memories: Producer<Memory>,
    pub office: Arc<Waker>,
}

pub struct OfficeEnd {
    pub orders: Producer<Order>,
    pub answers: Consumer<Answer>,
    pub events: Consumer<(Time, Event)>,
    pub memories: Consumer<Memory>,
    pub watch: Arc<Waker>,
}

pub fn open(watch: Arc<Waker>, office: Arc<Waker>) -> (LoopEnd, OfficeEnd) {
    // The office has one order out at a time.
    let (orders, answers) = (RingBuffer::new(1), RingBuffer::new(1));
    let (events, memories) = (RingBuffer::new(EVENTS), RingBuffer::new(4));
    (
        LoopEnd {
            orders: orders.1,
            answers: answers.0,
            events: events.0,
            memories: memories.0,
            office,
        },
        OfficeEnd {
            orders: orders.0,
            answers: answers.1,
            events: events.1,
            memories: memories.1,
            watch,
        },
    )
}

/// Starts a thread that may block. Its stack is locked with all else, so it is kept small.
pub fn worker<T: Send + 'static>(
    name: &str,
    work: impl FnOnce() -> T + Send + 'static,
) -> io::Result<std::thread::JoinHandle<T>> {
    const STACK: usize = if cfg!(debug_assertions) { 512 << 10 } else { 128 << 10 };
    std::thread::Builder::new().name(name.into()).stack_size(STACK).spawn(work)
}
