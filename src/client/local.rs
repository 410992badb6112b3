//! Beats for a task on its own node: a store to the beat page where that will do, and otherwise a
//! datagram on the task's socket.
//!
//! The daemon looks at the page only when a deadline is due, and would not see a gap that is over.
//! So a beat that is late or early goes as a datagram, and the page only ever holds an unbroken run
//! of good ones (S2). The daemon keeps renewing a lease in the page. Without one, every beat is a
//! datagram with the page attached, which is how a restarted daemon comes by it.

use std::io;
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::net::UnixDatagram;
use std::path::Path;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::time::Duration;

use nix::sys::socket::UnixAddr;

use crate::notify;
use crate::pulse::{Pulse, is_near_miss};
use crate::sys::page::Page;
use crate::sys::{clock, datagram};
use crate::time::{Time, nanos};

pub struct Local {
    socket: UnixDatagram,
    /// Given with each datagram, so that a restarted daemon is found.
    address: UnixAddr,
    page: Option<(Page, OwnedFd)>,
    /// The last beat that was stored or delivered.
    last: Time,
}

impl Local {
    /// Every beat is a datagram.
    pub fn new(path: &Path) -> io::Result<Local> {
        Ok(Local {
            socket: UnixDatagram::unbound()?,
            address: UnixAddr::new(path)?,
            page: None,
            last: Time::ZERO,
        })
    }

    pub fn with_page(self) -> io::Result<Local> {
        Ok(Local { page: Some(Page::create()?), ..self })
    }

    pub fn beat(&mut self, pulse: Pulse) -> io::Result<()> {
        let now = clock::now();
        let Some((page, file)) = &self.page else {
            return self.send(notify::message(pulse, None).as_bytes());
        };
        let (gap, deadline) = (nanos(now - self.last), page.deadline.load(Relaxed));
        let is_leased = now.0 < page.lease.load(Acquire);
        if pulse == Pulse::ALIVE
            && is_leased
            && (page.earliest.load(Relaxed)..=deadline).contains(&gap)
        {
            page.worst_gap.store(gap.max(page.worst_gap.load(Relaxed)), Relaxed);
            if is_near_miss(now - self.last, Duration::from_nanos(deadline)) {
                page.near_misses.fetch_add(1, Relaxed);
            }
            page.last_beat.store(now.0, Release);
        } else {
            // The daemon reads the socket before it believes any later store.
            page.detours.fetch_add(1, Release);
            let message = notify::message(pulse, Some(Time(page.last_beat.load(Relaxed))));
            datagram::send(
                self.socket.as_fd(),
                &self.address,
                message.as_bytes(),
                Some(file.as_fd()),
            )?;
        }
        self.last = now;
        Ok(())
    }

    /// Sends a message of the sd_notify protocol as it is.
    pub fn send(&self, message: &[u8]) -> io::Result<()> {
        Ok(datagram::send(self.socket.as_fd(), &self.address, message, None)?)
    }
}
