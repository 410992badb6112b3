//! The thread behind the loop: it keeps the journal, sees deeds done and serves the control socket.
//! It may allocate, but leaves the disk, the log's reader and commands to others.

use std::collections::{BTreeMap, VecDeque};
use std::io;
use std::sync::mpsc;
use std::time::Duration;

use mio::{Events, Poll};
use nix::sys::signalfd::SignalFd;

use super::errands::{Done, Errands};
use super::journal::{Changes, Journal};
use super::lanes::{Answer, OfficeEnd, Order, Snapshot};
use super::narration::Line;
use super::notice::{Notice, Part};
use super::recorder::Recorder;
use super::reload::{Setup, Workshop};
use super::server::Server;
use crate::control::{Delivery, Response};
use crate::device::watchdog::ChipFacts;
use crate::engine::{Deed, Message};
use crate::id::Name;
use crate::plan::WatchdogDevice;
use crate::report::{Severity, words};

/// A dead disk may be the very reason for a reboot, so the record is not waited for any longer.
const RECORD_BEFORE_REBOOT: Duration = Duration::from_secs(5);

pub struct Office {
    pub setup: Setup,
    pub workshop: Workshop,
    pub journal: Journal,
    pub recorder: Recorder,
    pub errands: Errands,
    pub lanes: OfficeEnd,
    pub notices: mpsc::Receiver<Notice>,
    /// Gives SIGHUP.
    pub hangups: SignalFd,
    pub poll: Poll,
    pub findings: Findings,
}

/// What the office has been told so far.
#[derive(Default)]
pub struct Findings {
    pub faults: BTreeMap<Part, Vec<String>>,
    pub chip: Option<ChipFacts>,
    /// Tasks whose restart commands have ended, of which the loop has yet to be told.
    restarted: VecDeque<Name>,
    /// It has slept since it last looked at its sockets, and so may have swallowed their news.
    has_slept: bool,
    pub stopped: bool,
}

impl Office {
    /// Returns when the loop has stopped and the recorder has been given the last state.
    pub fn run(mut self, mut server: Server) -> io::Result<()> {
        let registry = self.poll.registry().try_clone()?;
        loop {
            self.findings.has_slept = false;
            self.read_mail();
            if self.findings.stopped {
                return Ok(());
            }
            self.do_deeds(&mut server);
            while let Ok(Some(_)) = self.hangups.read_signal() {
                // Either way it is in the journal.
                let _ = self.reload("SIGHUP");
            }
            let operators = self.setup.operators;
            let backlog = server.serve(
                &registry,
                |caller| caller.may_act(operators),
                |caller, request| self.answer(caller, request),
            );
            self.read_mail();
            let busy = backlog || self.findings.has_slept || !self.findings.restarted.is_empty();
            if !busy && !self.findings.stopped {
                self.sleep(None);
            }
        }
    }

    pub fn sleep(&mut self, limit: Option<Duration>) {
        self.findings.has_slept = true;
        // An interrupted wait is only a shorter one.
        let _ = self.poll.poll(&mut Events::with_capacity(16), limit);
    }

    pub fn read_mail(&mut self) {
        // Taken first, so that all that the loop queued before it stopped comes before the stop.
        let notices: Vec<Notice> = self.notices.try_iter().collect();
        while let Ok(memory) = self.lanes.memories.pop() {
            self.journal.remember(memory);
        }
        while let Ok((at, event)) = self.lanes.events.pop() {
            self.journal.event(at, &event);
        }
        notices.into_iter().for_each(|notice| self.take(notice));
        if let Some(Changes { events, state, urgent }) = self.journal.changes() {
            self.recorder.hand_in(events, state, urgent);
        }
    }

    fn take(&mut self, notice: Notice) {
        match notice {
            Notice::Faults(part, faults) => {
                let known = self.findings.faults.insert(part, faults.clone()).unwrap_or_default();
                for fault in known.iter().filter(|_| faults.is_empty()) {
                    self.journal.note(Severity::Info, "mended", format!("no longer so: {fault}"));
                }
                for fault in faults.into_iter().filter(|fault| !known.contains(fault)) {
                    self.journal.note(Severity::Warning, "fault", fault);
                }
            }
            Notice::ChipArmed(chip) => {
                self.journal.chip_armed(&chip);
                self.findings.chip = Some(chip);
            }
            Notice::Ran(outcome) => {
                if let Some(Done { line, restarted }) = self.errands.finish(outcome) {
                    self.journal.add(line);
                    self.findings.restarted.extend(restarted);
                }
            }
            Notice::Stopped { memory, in_order } => {
                self.journal.remember(*memory);
                if in_order {
                    self.journal.stopped();
                }
                self.findings.stopped = true;
            }
        }
    }

    fn do_deeds(&mut self, server: &mut Server) {
        // Those that come meanwhile wake the office again.
        for _ in 0..self.lanes.deeds.slots() {
            let (Ok(deed), plan) = (self.lanes.deeds.pop(), &self.setup.plan) else { break };
            match deed {
                Deed::Control { task, verb, limit } => {
                    self.errands
                        .control(plan, task, verb, limit)
                        .into_iter()
                        .for_each(|line| self.journal.add(line));
                }
                Deed::Call { number, about } => self.errands.call(plan, number, about),
                Deed::Tell { task, message } => self.deliver(server, task, message),
                Deed::Reboot => self.reboot(),
            }
        }
        while let Some(name) = self.findings.restarted.pop_front() {
            self.setup
                .plan
                .task_named(name.as_str())
                .and_then(|task| self.ask(Order::RestartEnded(task)));
        }
    }

    fn deliver(&mut self, server: &mut Server, task: Name, message: Message) {
        let delivery = match message {
            Message::Number(number) => Delivery::Message { number },
            Message::Warning { about } => Delivery::Warning { about },
        };
        let listeners = server.tell(task, &Response::Delivery(delivery));
        // A warning is in the journal already.
        if let Message::Number(number) = message {
            let what = format!(
                "was sent {number}, and has {}",
                words::count(listeners as u64, "listener")
            );
            self.journal.add(Line::about(Severity::Info, "send", task, what));
        }
    }

    /// The count of reboots is stored first, or a boot loop would have no end.
    fn reboot(&mut self) {
        // An answer comes after the memory of the turn that ordered the reboot.
        self.observe();
        self.recorder.settles_within(RECORD_BEFORE_REBOOT);
        match self.setup.plan.hardware.device {
            WatchdogDevice::Simulated(_) => drop(self.ask(Order::SimulateReboot)),
            _ => self.errands.reboot(&self.setup.plan),
        }
    }

    pub fn observe(&mut self) -> Option<Box<Snapshot>> {
        match self.ask(Order::Observe(Snapshot::blank(&self.setup.plan)))? {
            Answer::Observed(snapshot) => Some(snapshot),
            _ => None,
        }
    }

    /// Gives nothing if the loop stops first. All that the order led to is then in the journal.
    pub fn ask(&mut self, order: Order) -> Option<Answer> {
        self.lanes.orders.push(order).ok()?;
        self.lanes.watch.wake().ok()?;
        loop {
            let answer = self.lanes.answers.pop().ok();
            self.read_mail();
            if answer.is_some() || self.findings.stopped {
                return answer;
            }
            self.sleep(None);
        }
    }
}
