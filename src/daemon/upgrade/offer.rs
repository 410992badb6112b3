//! All that a daemon holds open, as the old one lends it and the new one unpacks it.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use mio::Registry;
use serde::{Deserialize, Serialize};

use super::line::Breach;
use super::words::FORMAT;
use crate::daemon::StartError;
use crate::daemon::lanes::{Answer, Order};
use crate::daemon::office::Office;
use crate::daemon::server::Server;
use crate::daemon::task_socket::Directory;
use crate::device::gpio::Chart;
use crate::device::watchdog::{Chip, ChipFacts};
use crate::engine::Roll;
use crate::id::Name;
use crate::plan::Plan;
use crate::store::Store;

pub const OOM_SCORE: &str = "/proc/self/oom_score_adj";

/// A descriptor's place among those that come with the offer.
type Slip = usize;

#[derive(Serialize, Deserialize)]
pub struct Offer {
    format: u32,
    pub roll: Roll,
    incarnation: u64,
    /// What the heir would have had, had it been started in the old daemon's place.
    pub process_group: i32,
    pub oom_score: String,
    run_dir: Slip,
    control: Slip,
    state: Vec<Option<Slip>>,
    tasks: Vec<Mailbox<Slip>>,
    listeners: Vec<Slip>,
    ports: Vec<(Chart, Slip)>,
    chips: Vec<(ChipFacts, Option<Slip>)>,
}

/// A task's socket, and what has been seen on it.
#[derive(Serialize, Deserialize)]
struct Mailbox<Socket> {
    task: Name,
    socket: Socket,
    process: i32,
    text: Option<String>,
}

/// Keeps them open until they have been sent.
#[derive(Default)]
pub struct Loans(Vec<Arc<dyn AsFd + Send + Sync>>);

impl Loans {
    fn add(&mut self, loan: Arc<impl AsFd + Send + Sync + 'static>) -> Slip {
        self.0.push(loan);
        self.0.len() - 1
    }

    fn copy(&mut self, descriptor: BorrowedFd) -> Result<Slip, String> {
        let copy = descriptor.try_clone_to_owned();
        Ok(self.add(Arc::new(copy.map_err(|error| format!("cannot copy a descriptor: {error}"))?)))
    }

    pub fn descriptors(&self) -> Vec<BorrowedFd<'_>> {
        self.0.iter().map(|loan| loan.as_fd()).collect()
    }
}

impl Office {
    pub(super) fn offer(&mut self, server: &Server) -> Result<(Offer, Loans), String> {
        let room = Vec::with_capacity(self.setup.plan.chips().count());
        let Some(Answer::Lent(chips)) = self.ask(Order::LendChips(room)) else {
            return Err("the daemon is stopping".into());
        };
        let mut loans = Loans::default();
        let mailboxes = self.workshop.sockets.0.iter().map(|(&task, socket)| Mailbox {
            task,
            process: socket.process.load(Relaxed),
            text: socket.text(),
            socket: loans.add(socket.clone()),
        });
        let tasks = mailboxes.collect();
        let ports = self.warden.lifeline.all_ports();
        let ports = ports.map(|(chart, port)| Ok((chart.clone(), loans.copy(port)?)));
        let ports = ports.collect::<Result<_, String>>()?;
        let chips = chips.into_iter().map(|chip| chip.map(|it| loans.add(Arc::new(it))));
        let offer = Offer {
            format: FORMAT,
            chips: self.findings.chips.values().cloned().zip(chips).collect(),
            roll: Roll::of(&self.setup.plan),
            incarnation: self.workshop.incarnation,
            process_group: self.warden.crew.process_group,
            oom_score: fs::read_to_string(OOM_SCORE).unwrap_or_default(),
            run_dir: loans.add(self.run_dir.clone()),
            control: loans.copy(server.socket.as_fd())?,
            state: self.recorder.lend().into_iter().map(|it| it.map(|it| loans.add(it))).collect(),
            listeners: self.workshop.listeners.iter().map(|it| loans.add(it.clone())).collect(),
            tasks,
            ports,
        };
        Ok((offer, loans))
    }
}

/// What the premises are built on.
pub struct Estate {
    pub incarnation: u64,
    pub control: OwnedFd,
    pub listeners: Vec<OwnedFd>,
    pub ports: Vec<(Chart, OwnedFd)>,
    tasks: Vec<Mailbox<OwnedFd>>,
}

/// Dropping any of it takes nothing from the old daemon.
pub struct Inheritance {
    pub run_dir: File,
    pub store: Store,
    pub chips: Vec<Chip>,
    pub estate: Estate,
}

impl Offer {
    pub fn unpack(self, plan: &Plan, descriptors: Vec<OwnedFd>) -> Result<Inheritance, StartError> {
        let mut descriptors: Vec<_> = descriptors.into_iter().map(Some).collect();
        let mut take = |slip: Slip| {
            let descriptor = descriptors.get_mut(slip).and_then(Option::take);
            descriptor.ok_or_else(|| Breach::Garbled("a descriptor is missing".into()))
        };
        let (mut files, mut chips, mut ports, mut tasks) = (vec![], vec![], vec![], vec![]);
        for slip in self.state {
            files.push(slip.map(&mut take).transpose()?.map(File::from));
        }
        for (facts, slip) in self.chips {
            chips.push(Chip::inherit(facts, slip.map(&mut take).transpose()?)?);
        }
        for (chart, slip) in self.ports {
            ports.push((chart, take(slip)?));
        }
        for Mailbox { task, socket, process, text } in self.tasks {
            tasks.push(Mailbox { task, socket: take(socket)?, process, text });
        }
        let estate = Estate {
            incarnation: self.incarnation,
            control: take(self.control)?,
            listeners: self.listeners.into_iter().map(&mut take).collect::<Result<_, _>>()?,
            ports,
            tasks,
        };
        let store = Store::inherit(&plan.node.state, files.into_iter(), &plan.node.run_dir)?;
        Ok(Inheritance { run_dir: take(self.run_dir)?.into(), store, chips, estate })
    }
}

impl Estate {
    pub fn directory(&mut self, plan: &Plan, registry: &Registry) -> Result<Directory, StartError> {
        let mut mailboxes: BTreeMap<_, _> = self.tasks.drain(..).map(|it| (it.task, it)).collect();
        let mut directory = Directory::default();
        for task in &plan.tasks {
            let Some(Mailbox { socket, process, text, .. }) = mailboxes.remove(&task.name) else {
                continue;
            };
            let socket = directory.inherit((plan, task), socket, registry)?;
            socket.process.store(process, Relaxed);
            socket.set_text(&text.unwrap_or_default());
        }
        Ok(directory)
    }
}
