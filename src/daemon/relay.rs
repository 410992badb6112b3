//! Passes on to the group the beats of a replicated task that only knows its socket. Such a task
//! depends on this daemon, as status says (S9).

use std::io;
use std::sync::{Arc, Mutex};
use std::thread::Thread;
use std::time::Duration;

use rtrb::{Producer, RingBuffer};

use super::worker::worker;
use crate::client::{Credentials, Remote};
use crate::pulse::Pulse;
use crate::sys::{clock, realtime, residence};
use crate::time::Time;

const QUEUED: usize = 1024;
/// For how long, and how often, challenges are looked for after a beat that no other may follow.
const ATTEND_FOR: Duration = Duration::from_millis(200);
const ATTEND_EVERY: Duration = Duration::from_millis(2);

/// One task's way to the group. Its sockets are opened for its first beat.
pub struct Onward {
    credentials: Credentials,
    /// With the time of the last beat.
    remote: Mutex<Option<(Remote, Time)>>,
}

impl Onward {
    pub fn new(credentials: Credentials) -> Arc<Onward> {
        Arc::new(Onward { credentials, remote: Mutex::default() })
    }

    /// Tells whether it was more than the next of a run. A beat that cannot be sent is missed by the
    /// replicas, which is how that shows.
    fn send(&self, made: Time, pulse: Pulse) -> bool {
        let Ok(mut opened) = self.remote.lock() else { return false };
        if opened.is_none() {
            *opened = Remote::new(&self.credentials).ok().map(|remote| (remote, Time::ZERO));
        }
        let Some((remote, last)) = opened.as_mut() else { return false };
        let before = std::mem::replace(last, made);
        let is_first = before == Time::ZERO || made - before > self.credentials.deadline;
        remote.pass_on((made, pulse), false).is_ok() && (is_first || pulse != Pulse::ALIVE)
    }

    fn answer_challenges(&self) {
        if let Ok(Some((remote, _))) = self.remote.lock().as_deref_mut() {
            remote.attend(Time::ZERO, &[]);
        }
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
            residence::touch_stack::<{ 32 << 10 }>();
            let mut attended: Vec<(Arc<Onward>, Time)> = Vec::new();
            loop {
                std::thread::park_timeout(if attended.is_empty() {
                    Duration::MAX
                } else {
                    ATTEND_EVERY
                });
                while let Ok((onward, made, pulse)) = beats.pop() {
                    if onward.send(made, pulse) {
                        attended.retain(|(other, _)| !Arc::ptr_eq(other, &onward));
                        attended.push((onward, clock::now() + ATTEND_FOR));
                    }
                }
                attended.iter().for_each(|(onward, _)| onward.answer_challenges());
                attended.retain(|&(_, until)| clock::now() < until);
            }
        })?;
        Ok(Relay { queue, thread: worker.thread().clone() })
    }

    /// Never waits. With the queue full, the beat is dropped.
    pub fn pass(&mut self, onward: &Arc<Onward>, made: Time, pulse: Pulse) {
        if self.queue.push((onward.clone(), made, pulse)).is_ok() {
            self.thread.unpark();
        }
    }
}
