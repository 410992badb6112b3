//! The daemon: one real-time loop, and the threads that may block in its place.
//!
//! This file is the order of starting and stopping (S6). Everything is checked before the outputs
//! are taken, at their safe level, and the chip is armed after that. On the way out the outputs go
//! safe, the end is recorded, and the chip is disarmed last.

mod arrival;
mod caller;
mod error;
mod feeder;
mod hands;
mod journal;
mod keeper;
mod lanes;
mod links;
mod logger;
mod notice;
mod office;
mod recorder;
mod run_dir;
mod server;
mod survey;
mod task_sockets;
mod watch;

use std::io;
use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::Duration;

use mio::net::UnixListener;
use mio::{Poll, Waker};
use nix::sys::mman::{MlockAllFlags, mlockall};
use nix::sys::signal::{SigSet, Signal};
use nix::sys::signalfd::{SfdFlags, SignalFd};
use nix::unistd::{Gid, Group};

use crate::device::gpio::Outputs;
use crate::device::systemd::Notifier;
use crate::device::watchdog::Chip;
use crate::engine::Engine;
use crate::plan::Plan;
use crate::store::Store;
use crate::sys::{clock, realtime};
use crate::wire::{Endpoint, Secret};
use arrival::Arrivals;
use feeder::Feeder;
use hands::Hands;
use journal::Journal;
use links::Links;
use logger::Logger;
use notice::{Notice, Notices, Part};
use office::{Findings, Office};
use recorder::Recorder;
use run_dir::RunDir;
use server::Server;
use task_sockets::TaskSockets;
use watch::{Sources, WAKE, Watch};

pub use error::{StartError, StopError};
pub use journal::record_without_daemon;

/// How long a stop waits for the disk.
const LAST_COMMIT: Duration = Duration::from_secs(10);

pub struct Daemon {
    plan: Arc<Plan>,
    watch: Watch,
    notices: Notices,
    office: JoinHandle<io::Result<()>>,
    recorder: Recorder,
    _run_dir: RunDir,
    _logger: Logger,
}

impl Daemon {
    /// `secret` is the plant's key, if the plan has a cluster. Call this before any thread exists.
    pub fn start(plan: Plan, secret: Option<Secret>) -> Result<Daemon, StartError> {
        let plan = Arc::new(plan);
        realtime::share_one_heap();
        let signals = SigSet::from_iter([Signal::SIGTERM, Signal::SIGINT, Signal::SIGHUP]);
        signals.thread_block()?;
        let signals =
            SignalFd::with_flags(&signals, SfdFlags::SFD_NONBLOCK | SfdFlags::SFD_CLOEXEC)?;
        let logger = Logger::start()?;
        let (operators, boot) = (operators(&plan)?, clock::boot_id()?);
        let incarnation = getrandom::u64().map_err(|error| io::Error::other(error.to_string()))?;

        let mut run_dir = RunDir::claim(&plan.node.run_dir)?;
        let (mut store, contents) = Store::open(&plan.node.state, &plan.node.run_dir)?;
        let (poll, office_poll) = (Poll::new()?, Poll::new()?);
        let waker = Arc::new(Waker::new(poll.registry(), WAKE)?);
        let office_waker = Arc::new(Waker::new(office_poll.registry(), WAKE)?);
        let (notices, inbox) = Notices::open(office_waker.clone());
        let (loop_end, office_end) = lanes::open(waker.clone(), office_waker);
        let control =
            run_dir.bind(plan.node.control_socket(), 0o666, |path| UnixListener::bind(path))?;
        let server = Server::new(control, office_poll.registry())?;
        let sources = open_sources(&plan, poll, signals, &mut run_dir, &notices)?;

        let mut hands = Hands::new(Outputs::claim(&plan.outputs)?, loop_end);
        let feeder = match Chip::open(&plan.hardware) {
            Ok(chip) => Feeder::holding(chip, &notices),
            Err(absence) if absence.is_absent() => {
                Feeder::awaiting(plan.hardware.clone(), &absence, notices.clone(), waker)?
            }
            Err(error) => return Err(error.into()),
        };

        let (mut journal, past) = Journal::open(&contents, boot);
        let memory = journal.record().memory.clone();
        let engine =
            Engine::new(plan.clone(), (memory, past), incarnation, clock::now(), &mut hands);
        journal.remember(engine.memory().clone());
        let workers = (|| {
            // The mark of a running daemon is durable before the loop can move an output (S5).
            let state = journal.state();
            store.commit(&state)?;
            notices.post(Notice::Faults(Part::Store, store.faults()));
            let recorder = Recorder::start(store, state, notices.clone())?;
            let office = Office {
                plan: plan.clone(),
                operators,
                journal,
                recorder: recorder.clone(),
                lanes: office_end,
                notices: inbox,
                poll: office_poll,
                findings: Findings::default(),
            };
            Ok((lanes::worker("office", move || office.run(server))?, recorder))
        })();
        let (office, recorder) = match workers {
            Ok(workers) => workers,
            Err(error) => return Err(feeder.disarm().err().map_or(error, StartError::Chip)),
        };

        let cluster = plan.cluster.as_ref().zip(secret);
        let endpoint =
            cluster.map(|(cluster, secret)| Endpoint::new(&plan, cluster, &secret, incarnation));
        let watch = Watch { sources, engine, endpoint, hands, feeder };
        Ok(Daemon { plan, watch, notices, office, recorder, _run_dir: run_dir, _logger: logger })
    }

    /// Runs until SIGTERM or SIGINT.
    pub fn run(mut self) -> Result<(), StopError> {
        let manager = Notifier::from_environment();
        // A manager that cannot be reached acts on the silence by itself.
        let tell = |message: &[u8]| manager.iter().for_each(|manager| _ = manager.send(message));
        self.notices.post(Notice::Faults(Part::Realtime, become_realtime(self.plan.node.priority)));
        tell(b"READY=1");
        self.watch.run();
        tell(b"STOPPING=1");

        let Watch { engine, hands, mut feeder, .. } = self.watch;
        let failure = hands.vitals.output_failure;
        let memory = Box::new(engine.memory().clone());
        self.notices.post(Notice::Stopped { memory, in_order: failure.is_none() });
        let until = clock::now() + LAST_COMMIT;
        let mut recorded = false;
        while !recorded && clock::now() < until {
            const GLANCE: Duration = Duration::from_millis(2);
            feeder.feed(clock::now());
            std::thread::sleep(GLANCE);
            recorded = self.office.is_finished() && self.recorder.settles_within(GLANCE);
        }
        if let Some(failure) = failure {
            return Err(StopError::Unsafe(self.plan[failure.output].name));
        }
        feeder.disarm()?;
        if recorded { Ok(()) } else { Err(StopError::Unrecorded) }
    }
}

fn operators(plan: &Plan) -> Result<Option<Gid>, StartError> {
    let Some(name) = &plan.node.operators else { return Ok(None) };
    let group = Group::from_name(name).ok().flatten();
    group.map(|group| Some(group.gid)).ok_or_else(|| StartError::NoGroup(name.clone()))
}

fn open_sources(
    plan: &Plan,
    poll: Poll,
    signals: SignalFd,
    run_dir: &mut RunDir,
    notices: &Notices,
) -> Result<Sources, StartError> {
    let arrivals = Arrivals::new();
    let tasks = TaskSockets::open(plan, run_dir)?;
    let (links, memberships) = match &plan.cluster {
        Some(cluster) => Links::open(&cluster.network, plan.node.id)?,
        None => Default::default(),
    };
    keeper::start(memberships, notices.clone())?;
    Ok(Sources::new(poll, arrivals, signals, links, tasks)?)
}

/// Gives what was refused. The daemon goes on without it, since some protection beats none.
fn become_realtime(priority: u8) -> Vec<String> {
    /// Several times what the loop needs. Touching it makes the pages, and locking then keeps them.
    const STACK: usize = 128 << 10;
    std::hint::black_box(&mut [0u8; STACK]);
    // The loop needs no memory that it does not have now. Locking future pages too would only turn
    // the limit on locked memory into failed allocations for the other threads.
    let locked = mlockall(MlockAllFlags::MCL_CURRENT).err().map(|errno| {
        format!("memory is not locked ({errno}), so paging can delay a trip: grant CAP_IPC_LOCK or raise LimitMEMLOCK")
    });
    let scheduled = realtime::set_fifo(priority).err().map(|errno| {
        format!("real-time priority was refused ({errno}), so load can delay a trip: grant CAP_SYS_NICE or raise LimitRTPRIO")
    });
    locked.into_iter().chain(scheduled).collect()
}
