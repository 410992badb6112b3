//! Passes on to the group the beats of a replicated task that only knows its socket. Such a task
//! depends on this daemon, as status says (S9).

use std::io;
use std::sync::{Arc, Mutex};
use std::thread::Thread;

use rtrb::{Producer, RingBuffer};

use super::lanes::worker;
use crate::client::{Credentials, Remote};
use crate::pulse::{Pulse, Sign};
use crate::sys::{clock, realtime};
use crate::time::Time;

const QUEUED: usize = 1024;

/// One task's way to the group. Its sockets are opened for its first beat.
pub struct Onward {
    credentials: Credentials,
    remote: Mutex<Option<Remote>>,
}

impl Onward {
    pub fn new(credentials: Credentials) -> Arc<Onward> {
        Arc::new(Onward { credentials, remote: Mutex::default() })
    }

    fn send(&self, heard: Time, pulse: Pulse) -> Option<()> {
        // Passed on now, an old sign of life would pass for a new one (S1).
        if pulse.sign == Sign::Alive && clock::now() - heard > self.credentials.deadline / 2 {
            return None;
        }
        let mut remote = self.remote.lock().ok()?;
        if remote.is_none() {
            *remote = Remote::new(&self.credentials).ok();
        }
        remote.as_mut()?.beat(pulse, false).ok()
    }
}

pub struct Relay {
    queue: Producer<(Arc<Onward>, Time, Pulse)>,
    thread: Thread,
}

impl Relay {
    pub fn start(priority: u8) -> io::Result<Relay> {
        let (queue, mut beats) = RingBuffer::<(Arc<Onward>, Time, Pulse)>::new(QUEUED);
        let worker = worker("relay", move || {
            // Where this is refused, the loop's own refusal says so.
            let _ = realtime::set_fifo(priority);
            loop {
                std::thread::park();
                while let Ok((onward, heard, pulse)) = beats.pop() {
                    // A beat that cannot be sent is missed by the replicas, which is how it shows.
                    onward.send(heard, pulse);
                }
            }
        })?;
        Ok(Relay { queue, thread: worker.thread().clone() })
    }

    /// Never waits. With the queue full, the beat is dropped.
    pub fn pass(&mut self, onward: &Arc<Onward>, heard: Time, pulse: Pulse) {
        if self.queue.push((onward.clone(), heard, pulse)).is_ok() {
            self.thread.unpark();
        }
    }
}
