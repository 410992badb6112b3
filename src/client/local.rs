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

use nix::sys::socket::UnixAddr;

use crate::notify;
use crate::pulse::{Pulse, is_near_miss};
use crate::sys::page::Page;
use crate::sys::{clock, datagram};
use crate::time::Time;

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

    #[inline]
    pub fn beat(&mut self, pulse: Pulse) -> io::Result<()> {
        let now = clock::now();
        if pulse != Pulse::ALIVE || !self.store(now) {
            self.take_detour(pulse)?;
        }
        self.last = now;
        Ok(())
    }

    /// Tells whether the page has taken it. This lies in the caller's own code, since a beat that
    /// comes after a sleep costs a cache miss for each place that it goes to.
    #[inline]
    fn store(&self, now: Time) -> bool {
        let Some((page, _)) = &self.page else { return false };
        let (gap, deadline) = (now.0.saturating_sub(self.last.0), page.deadline.load(Relaxed));
        let is_leased = now.0 < page.lease.load(Acquire);
        if !is_leased || gap < page.earliest.load(Relaxed) || gap > deadline {
            return false;
        }
        page.worst_gap.store(gap.max(page.worst_gap.load(Relaxed)), Relaxed);
        if is_near_miss(gap, deadline) {
            page.near_misses.fetch_add(1, Relaxed);
        }
        page.last_beat.store(now.0, Release);
        true
    }

    #[cold]
    fn take_detour(&self, pulse: Pulse) -> io::Result<()> {
        let Some((page, file)) = &self.page else {
            return self.send(notify::message(pulse, None).as_bytes());
        };
        // The daemon reads the socket before it believes any later store.
        page.detours.fetch_add(1, Release);
        let message = notify::message(pulse, Some(Time(page.last_beat.load(Relaxed))));
        let (socket, file) = (self.socket.as_fd(), Some(file.as_fd()));
        Ok(datagram::send(socket, &self.address, message.as_bytes(), file)?)
    }

    /// Sends a message of the sd_notify protocol as it is.
    pub fn send(&self, message: &[u8]) -> io::Result<()> {
        Ok(datagram::send(self.socket.as_fd(), &self.address, message, None)?)
    }
}
