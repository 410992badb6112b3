//! Reaches a port without ever waiting for it: a fast one in the call, a slow one through a thread.
//!
//! The thread does nothing unasked, so pulses stop with their loop. It is given only the latest
//! order, so a write to safe waits for one exchange at most, and never behind a queue.

use std::io;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicU64};
use std::sync::{Arc, Mutex, mpsc};
use std::thread::{self, JoinHandle};

use nix::errno::Errno;

use super::port::{Levels, Port};
use crate::sys::{realtime, residence};

/// It is locked into memory, and the thread makes only a few system calls.
const STACK: usize = 64 << 10;

/// Tells whoever gives the orders that a report has come.
pub type Wake = Arc<dyn Fn() + Send + Sync>;

pub enum Driver {
    Direct(Box<dyn Port>),
    Threaded(Worker),
}

/// Of one exchange: a write, if any line was ordered, and then a read.
#[derive(Clone, Copy, Debug)]
pub struct Report {
    pub written: Result<(), Errno>,
    pub read: Result<Levels, Errno>,
}

pub struct Worker {
    desk: Arc<Desk>,
    thread: Option<JoinHandle<()>>,
    awaits_report: bool,
}

#[derive(Default)]
struct Desk {
    /// Packed [`Levels`], stored before their `serial`: the thread may find an order that is newer
    /// than the number that it has read, but never an older one.
    order: AtomicU64,
    serial: AtomicU32,
    /// The thread holds this only to assign it, and the other side only tries it.
    report: Mutex<Option<(u32, Report)>>,
    closed: AtomicBool,
}

impl Driver {
    /// Returns once the thread runs, at the real-time `priority` if that is allowed.
    pub fn threaded(port: Box<dyn Port>, priority: u8, wake: Wake) -> io::Result<Driver> {
        let desk = Arc::<Desk>::default();
        let shared = desk.clone();
        let (started, start) = mpsc::channel::<()>();
        let thread =
            thread::Builder::new().name("gpio".into()).stack_size(STACK).spawn(move || {
                // The thread that gives the orders is refused the same, and says so.
                let _ = realtime::set_fifo(priority);
                residence::touch_stack::<{ STACK / 4 }>();
                drop(started);
                shared.serve(port, &*wake);
            })?;
        let _ = start.recv();
        Ok(Driver::Threaded(Worker { desk, thread: Some(thread), awaits_report: false }))
    }

    /// Supersedes any earlier order. A fast port reports at once, and a slow one to `collect`.
    pub fn order(&mut self, levels: Levels) -> Option<Report> {
        match self {
            Driver::Direct(port) => Some(exchange(&mut **port, levels)),
            Driver::Threaded(worker) => {
                worker.desk.order.store(levels.pack(), SeqCst);
                worker.desk.serial.fetch_add(1, SeqCst);
                worker.awaits_report = true;
                if let Some(handle) = &worker.thread {
                    handle.thread().unpark();
                }
                None
            }
        }
    }

    /// The report on the latest order, once.
    pub fn collect(&mut self) -> Option<Report> {
        let Driver::Threaded(worker) = self else { return None };
        let (serial, report) = worker.desk.report.try_lock().ok()?.take()?;
        let is_latest = serial == worker.desk.serial.load(SeqCst);
        worker.awaits_report &= !is_latest;
        is_latest.then_some(report)
    }

    pub fn is_busy(&self) -> bool {
        matches!(self, Driver::Threaded(Worker { awaits_report: true, .. }))
    }

    /// See [`Port::catch_up`].
    pub fn catch_up(&mut self) {
        if let Driver::Direct(port) = self {
            port.catch_up();
        }
    }
}

impl Desk {
    fn serve(&self, mut port: Box<dyn Port>, wake: &dyn Fn()) {
        let mut done = 0;
        while !self.closed.load(SeqCst) {
            let serial = self.serial.load(SeqCst);
            if serial == done {
                thread::park();
                continue;
            }
            let report = exchange(&mut *port, Levels::unpack(self.order.load(SeqCst)));
            *self.report.lock().expect("no holder can panic") = Some((serial, report));
            done = serial;
            wake();
        }
    }
}

fn exchange(port: &mut dyn Port, levels: Levels) -> Report {
    let written = if levels.mask == 0 { Ok(()) } else { port.write(levels) };
    Report { written, read: port.read() }
}

impl Drop for Worker {
    /// The lines have been released when this returns, unless the thread may be stuck in its chip.
    fn drop(&mut self) {
        self.desk.closed.store(true, SeqCst);
        let Some(handle) = self.thread.take() else { return };
        handle.thread().unpark();
        if !self.awaits_report {
            let _ = handle.join();
        }
    }
}
