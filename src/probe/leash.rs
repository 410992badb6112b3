//! How a check's thread learns that it is no longer wanted, even in its sleep.

use std::convert::Infallible;
use std::sync::mpsc::{Receiver, RecvTimeoutError};
use std::time::Duration;

/// It holds until the sender is dropped.
pub struct Leash(pub Receiver<Infallible>);

impl Leash {
    /// Sleeps, and tells whether the check is still wanted. If it is not, this returns at once.
    pub fn holds_for(&self, time: Duration) -> bool {
        self.0.recv_timeout(time) == Err(RecvTimeoutError::Timeout)
    }
}
