//! Feeds the chip from the loop, and waits for one whose driver is not there yet.

use std::io;
use std::ops::Range;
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
use crate::sys::clock;
use crate::time::Time;

const LOOK_EVERY: Duration = Duration::from_millis(500);

pub struct Feeder {
    chip: Option<Chip>,
    due: Time,
    late: Option<Late>,
    /// A self-test lets it go hungry for this time.
    starved: Range<Time>,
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
        Feeder { chip, due: Time::ZERO, late: None, last_feed: None, starved: Range::default() }
    }

    /// `why` the chip is not taken now, nor before `not_before`.
    pub fn awaiting(
        hardware: Hardware,
        (why, not_before): (String, Time),
        notices: Notices,
        watch: Arc<Waker>,
    ) -> io::Result<Feeder> {
        let unprotected =
            |error: &ChipError| Notice::Faults(Part::Chip, vec![Feeder::unprotected(error)]);
        notices.post(Notice::Faults(Part::Chip, vec![why]));
        let ((mut handover, arrival), (waiting, ended)) = (RingBuffer::new(1), mpsc::channel());
        let worker = worker("chip", move || {
            while ended.recv_timeout(LOOK_EVERY.max(not_before - clock::now()))
                == Err(mpsc::RecvTimeoutError::Timeout)
            {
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
            starved: Range::default(),
        })
    }

    pub fn unprotected(error: &ChipError) -> String {
        format!("unprotected, waiting for the hardware watchdog: {error}")
    }

    pub fn awaits_chip(&self) -> bool {
        self.late.is_some()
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
        if self.starved.contains(&self.due) {
            self.due = self.starved.end;
        }
        Some(chip.feed())
    }

    /// Leaves the chip to finish a reboot that is not through by then.
    pub fn feed_until(&mut self, end: Time) {
        self.last_feed = Some(self.last_feed.map_or(end, |earlier| earlier.min(end)));
    }

    pub fn starve(&mut self, time: Range<Time>) {
        self.starved = time;
    }

    /// With `armed_for`, or in a reboot, the chip is left running.
    pub fn release(self, armed_for: Option<Duration>) -> Result<(), ChipError> {
        // A chip that turned up at the last moment must not be left armed.
        let late = self.late.and_then(|Late { mut arrival, waiting, worker }| {
            drop(waiting);
            worker.join().ok().and(arrival.pop().ok())
        });
        let Some(chip) = self.chip.or(late) else { return Ok(()) };
        match (self.last_feed, armed_for) {
            (Some(end), _) if end <= clock::now() => {}
            (Some(end), _) => chip.leave_armed(end - clock::now()),
            (None, Some(time)) => chip.leave_armed(time),
            (None, None) => return chip.disarm(),
        }
        Ok(())
    }
}
