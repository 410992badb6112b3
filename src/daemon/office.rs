//! The thread behind the loop: it keeps the journal and answers the control socket. It may allocate,
//! but leaves the disk and the log's reader to others.

use std::collections::BTreeMap;
use std::sync::{Arc, mpsc};
use std::time::Duration;

use mio::{Events, Poll};
use nix::unistd::Gid;

use super::caller::Caller;
use super::journal::{Changes, Journal};
use super::lanes::{Answer, OfficeEnd, Order, Snapshot};
use super::notice::{Notice, Part};
use super::recorder::Recorder;
use super::server::Server;
use super::survey::Survey;
use crate::control::{Request, Response};
use crate::device::watchdog::ChipFacts;
use crate::engine::{Memory, Peers, Refusal, State};
use crate::plan::Plan;
use crate::report::Severity;
use crate::sys::clock;
use crate::time::Time;

/// Less than a client's patience, so that it hears why there is no answer.
const LOOP_PATIENCE: Duration = Duration::from_secs(3);

pub struct Office {
    pub plan: Arc<Plan>,
    pub operators: Option<Gid>,
    pub journal: Journal,
    pub recorder: Recorder,
    pub lanes: OfficeEnd,
    pub notices: mpsc::Receiver<Notice>,
    pub poll: Poll,
    pub findings: Findings,
}

/// What the office has been told so far.
#[derive(Default)]
pub struct Findings {
    faults: BTreeMap<Part, Vec<String>>,
    chip: Option<ChipFacts>,
    /// An order is out whose answer was given up on.
    unanswered: bool,
    stopped: bool,
}

impl Office {
    /// Returns when the loop has stopped and the recorder has been given the last state.
    pub fn run(mut self, mut server: Server) -> std::io::Result<()> {
        let registry = self.poll.registry().try_clone()?;
        loop {
            self.read_mail();
            if self.findings.stopped {
                return Ok(());
            }
            let mut asked = false;
            let backlog = server.serve(&registry, |caller, request| {
                asked = true;
                self.answer(caller, request)
            });
            // Waiting for the loop may have swallowed the news of another client.
            if !asked && !backlog {
                self.sleep(None);
            }
        }
    }

    fn sleep(&mut self, limit: Option<Duration>) {
        // An interrupted wait is only a shorter one.
        let _ = self.poll.poll(&mut Events::with_capacity(16), limit);
    }

    fn read_mail(&mut self) {
        // Taken first, so that all that the loop queued before it stopped comes before the stop.
        let notices: Vec<Notice> = self.notices.try_iter().collect();
        while let Ok(memory) = self.lanes.memories.pop() {
            self.journal.remember(memory);
        }
        while let Ok((at, event)) = self.lanes.events.pop() {
            self.journal.event(&self.plan, at, &event);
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
            Notice::Stopped { memory, in_order } => {
                self.journal.remember(*memory);
                if in_order {
                    self.journal.stopped();
                }
                self.findings.stopped = true;
            }
        }
    }

    fn answer(&mut self, caller: &Caller, request: Request) -> Response {
        if !request.only_reads() && !caller.may_act(self.operators) {
            let group = self.plan.node.operators.as_deref().unwrap_or("that node.operators names");
            return Response::Refused(format!(
                "permission denied: only root, the daemon's user and members of the group {group} may act"
            ));
        }
        let order = match request {
            Request::History { after } => {
                self.read_mail();
                return Response::History(Box::new(self.journal.history(after)));
            }
            Request::Status => Order::Observe(self.blank_snapshot()),
            Request::Trip { reason } => Order::Trip { by: caller.name(), reason },
            Request::Reset { alone } => Order::Reset { by: caller.name(), alone },
        };
        let answer = self.ask(order);
        self.read_mail();
        match answer {
            None => Response::Refused("the daemon's loop does not answer".into()),
            Some(Answer::Observed(snapshot)) => {
                let survey = Survey {
                    plan: &self.plan,
                    seen: &snapshot,
                    record: self.journal.record(),
                    chip: self.findings.chip.as_ref(),
                    writing_for: self.recorder.writing_for(),
                };
                Response::Status(Box::new(survey.status(self.findings.faults.values().flatten())))
            }
            Some(Answer::Tripped) => Response::Tripped,
            Some(Answer::Reset(released)) => {
                Response::Reset { plant: released.plant, nodes: released.nodes.to_vec() }
            }
            Some(Answer::Refused(refusal)) => {
                let why = explain(&self.plan, refusal);
                self.journal.note(
                    Severity::Warning,
                    "refused",
                    format!("refused {}: {why}", caller.name().as_str()),
                );
                Response::Refused(why)
            }
        }
    }

    fn blank_snapshot(&self) -> Box<Snapshot> {
        Box::new(Snapshot {
            now: Time::ZERO,
            state: State::Starting,
            memory: Memory::default(),
            replicas: Vec::with_capacity(self.plan.replicas.len()),
            peers: Peers::new(&self.plan),
            wire: Default::default(),
            vitals: Default::default(),
        })
    }

    fn ask(&mut self, order: Order) -> Option<Answer> {
        let until = clock::now() + LOOP_PATIENCE;
        if self.findings.unanswered {
            self.await_answer(until)?;
        }
        self.lanes.orders.push(order).ok()?;
        self.findings.unanswered = true;
        self.lanes.watch.wake().ok()?;
        self.await_answer(until)
    }

    fn await_answer(&mut self, until: Time) -> Option<Answer> {
        loop {
            if let Ok(answer) = self.lanes.answers.pop() {
                self.findings.unanswered = false;
                return Some(answer);
            }
            self.read_mail();
            if clock::now() >= until || self.findings.stopped {
                return None;
            }
            self.sleep(Some(until - clock::now()));
        }
    }
}

fn explain(plan: &Plan, refusal: Refusal) -> String {
    match refusal {
        Refusal::VoteStands(Some(task)) => format!(
            "the cause still stands: the vote on task {} is to trip; get it beating and its replicas heard first",
            plan[task].name
        ),
        Refusal::VoteStands(None) => "the cause still stands: a rule chooses to exclude".into(),
        Refusal::Unheard(task) => {
            format!(
                "the cause still stands: task {} has not been heard since; get it beating first",
                plan[task].name
            )
        }
        Refusal::OutputFailed(output) => {
            format!("the cause still stands: output {} cannot be driven", plan[output].name)
        }
        Refusal::NothingLatches => {
            "this machine has no outputs and no peers, so there is nothing to trip".into()
        }
        Refusal::Stopping => "the daemon is stopping".into(),
    }
}
