//! Starting a thread that may block.

use std::io;
use std::thread::{Builder, JoinHandle};

use crate::sys::residence::THREAD_STACK;

/// Its stack is locked with all else, so it is kept small.
pub fn worker<T: Send + 'static>(
    name: &str,
    work: impl FnOnce() -> T + Send + 'static,
) -> io::Result<JoinHandle<T>> {
    worker_on(THREAD_STACK, name, work)
}

pub fn worker_on<T: Send + 'static>(
    stack: usize,
    name: &str,
    work: impl FnOnce() -> T + Send + 'static,
) -> io::Result<JoinHandle<T>> {
    Builder::new().name(name.into()).stack_size(stack).spawn(work)
}
