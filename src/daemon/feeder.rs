//! Feeds the chip from the loop, and waits for one whose driver is not there yet.

use std::io;
use std::sync::{Arc, mpsc};
use std::thread::JoinHandle;
use std::time::Duration;

use mio::Waker;
use nix::errno::Errno;
use rtrb::{Consumer, RingBuffer};

use super::lanes::worker;
use super::notice::{Notice, Notices, Part};
use crate::device::watchdog::{Chip, ChipError};
use crate::plan::Hardware;
use crate::time::Time;

const LOOK_EVERY: Duration = Duration::from_millis(500);

pub struct Feeder {
    chip: Option<Chip>,
    due: Time,
    late: Option<Late>,
    /// In a reboot the chip is fed until then, and never disarmed.
    last_feed: Option<Time>,
}

/// A worker that opens the chip when it can, and hands it over.
struct Late {
    arrival: Consumer<Chip>,
    /// Dropping this ends the worker.
    waiting: mpsc::Sender<()>,
    worker: JoinHandle<()>,
}

impl Feeder {
    pub fn holding(chip: Option<Chip>, notices: &Notices) -> Feeder {
        if let Some(chip) = &chip {
            notices.post(Notice::ChipArmed(chip.facts().clone()));
        }
        Feeder { chip, due: Time::ZERO, late: None, last_feed: None }
    }

    /// `absence` is why the chip could not be opened at the start.
    pub fn awaiting(
        hardware: Hardware,
        absence: &ChipError,
        notices: Notices,
        watch: Arc<Waker>,
    ) -> io::Result<Feeder> {
        let unprotected = |error: &ChipError| {
            Notice::Faults(
                Part::Chip,
                vec![format!("unprotected, waiting for the hardware watchdog: {error}")],
            )
        };
        notices.post(unprotected(absence));
        let ((mut handover, arrival), (waiting, ended)) = (RingBuffer::new(1), mpsc::channel());
        let worker = worker("chip", move || {
            while ended.recv_timeout(LOOK_EVERY) == Err(mpsc::RecvTimeoutError::Timeout) {
                match Chip::open(&hardware) {
                    Ok(Some(chip)) => {
                        notices.post(Notice::ChipArmed(chip.facts().clone()));
                        notices.post(Notice::Faults(Part::Chip, Vec::new()));
                        // The queue is empty, and the loop looks at it on every turn anyway.
                        let _ = (handover.push(chip), watch.wake());
                        return;
                    }
                    Ok(None) => return,
                    // udev may have yet to set a new device's owner, so no error is final.
                    Err(error) => notices.post(unprotected(&error)),
                }
            }
        })?;
        Ok(Feeder {
            chip: None,
            due: Time::ZERO,
            late: Some(Late { arrival, waiting, worker }),
            last_feed: None,
        })
    }

    pub fn next_due(&self) -> Time {
        if self.chip.is_some() && self.due <= self.last_feed.unwrap_or(Time::NEVER) {
            self.due
        } else {
            Time::NEVER
        }
    }

    /// Gives the result if a feed was due.
    pub fn feed(&mut self, now: Time) -> Option<Result<(), Errno>> {
        if self.chip.is_none() {
            self.chip = self.late.as_mut()?.arrival.pop().ok();
        }
        let due = self.next_due();
        let chip = self.chip.as_mut().filter(|_| now >= due)?;
        self.due = now + chip.facts().feed_every;
        Some(chip.feed())
    }

    /// Leaves the chip to finish a reboot that is not through by then.
    pub fn feed_until(&mut self, end: Time) {
        self.last_feed.get_or_insert(end);
    }

    pub fn simulate_reboot(&mut self) {
        self.last_feed = Some(Time::ZERO);
        self.chip.iter().for_each(Chip::simulate_reboot);
    }

    pub fn disarm(self) -> Result<(), ChipError> {
        if self.last_feed.is_some() {
            return Ok(());
        }
        // A chip that turned up at the last moment must not be left armed.
        let late = self.late.and_then(|Late { mut arrival, waiting, worker }| {
            drop(waiting);
            worker.join().ok().and(arrival.pop().ok())
        });
        self.chip.or(late).map_or(Ok(()), Chip::disarm)
    }
}
