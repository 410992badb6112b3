//! Closes the descriptors that tasks attach to their messages. The loop must not: closing a socket
//! that lingers, or a file of a slow file system, takes as long as its sender likes (S1).

use std::io;
use std::os::fd::OwnedFd;
use std::thread::Thread;

use rtrb::{Producer, PushError, RingBuffer};

use super::worker::worker;

const QUEUED: usize = 4096;

pub struct Closer {
    queue: Producer<OwnedFd>,
    thread: Thread,
}

impl Closer {
    pub fn start() -> io::Result<Closer> {
        let (queue, mut descriptors) = RingBuffer::new(QUEUED);
        let worker = worker("closer", move || {
            loop {
                std::thread::park();
                while descriptors.pop().is_ok() {}
            }
        })?;
        Ok(Closer { queue, thread: worker.thread().clone() })
    }

    /// Never waits. With the queue full, the descriptor stays open.
    pub fn close(&mut self, descriptor: OwnedFd) {
        match self.queue.push(descriptor) {
            Ok(()) => self.thread.unpark(),
            Err(PushError::Full(descriptor)) => std::mem::forget(descriptor),
        }
    }
}
