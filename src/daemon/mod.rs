//! The daemon: one real-time loop, and the threads that may block in its place.
//!
//! This file is the order of starting and stopping (S6). Everything is checked before the outputs
//! are taken, at their safe level, and the chip is armed after that. Last comes the sandbox.
//! On the way out the outputs go
//! safe, the end is recorded, and the chip is disarmed last.

mod arrival;
mod caller;
mod closer;
mod errands;
mod error;
mod feeder;
mod hands;
mod hooks;
mod inspection;
mod journal;
mod keeper;
mod lanes;
mod lease;
mod links;
mod logger;
mod narration;
mod notice;
mod office;
mod parting;
mod past;
mod recorder;
mod relay;
mod reload;
mod requests;
mod rotation;
mod run_dir;
mod selftest;
mod server;
mod survey;
mod task_socket;
mod task_sockets;
mod warden;
mod watch;

use std::fs::File;
use std::io;
use std::os::fd::AsRawFd;
use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::Duration;

use mio::net::UnixListener;
use mio::unix::SourceFd;
use mio::{Interest, Poll, Waker};
use nix::fcntl::Flock;
use nix::sys::mman::{MlockAllFlags, mlockall};
use nix::sys::signal::{SigSet, Signal};
use nix::sys::signalfd::{SfdFlags, SignalFd};

use crate::crew::Crew;
use crate::device::gpio::Panel;
use crate::device::systemd::Notifier;
use crate::engine::Engine;
use crate::guardian::Link;
use crate::sandbox::{self, Reach};
use crate::store::Store;
use crate::sys::{clock, realtime};
use errands::Errands;
use feeder::Feeders;
use hands::Hands;
use hooks::Hooks;
use inspection::Inspection;
use links::Links;
use logger::Logger;
use notice::{Notice, Notices, Part};
use office::{Findings, Office};
use recorder::Recorder;
use relay::Relay;
use reload::Workshop;
use run_dir::Bound;
use server::Server;
use task_socket::Directory;
use task_sockets::TaskSockets;
use warden::Warden;
use watch::{Sources, WAKE, Watch};

pub use arrival::Arrivals;
pub use error::{StartError, StopError};
#[cfg(any(test, fuzzing))]
pub use journal::Journal;
pub use journal::record_without_daemon;
pub use logger::Priorities;
pub use narration::narrate;
pub use parting::Parting;
#[cfg(test)]
pub use past::judge as judge_past;
pub use reload::{Setup, SetupError};
pub use requests::explain;
pub use task_socket::find_user;

/// How long a stop waits for the disk.
const LAST_COMMIT: Duration = Duration::from_secs(10);

pub struct Daemon {
    watch: Watch,
    notices: Notices,
    office: JoinHandle<io::Result<Parting>>,
    recorder: Recorder,
    _run_dir: Flock<File>,
    _logger: Logger,
}

impl Daemon {
    /// Call this before any thread exists.
    pub fn start(setup: Setup) -> Result<Daemon, StartError> {
        let plan = setup.plan.clone();
        realtime::share_one_heap();
        sandbox::prepare()?;
        let (stops, hangups) =
            (catch([Signal::SIGTERM, Signal::SIGINT])?, catch([Signal::SIGHUP])?);
        let (logger, boot) = (Logger::start()?, clock::boot_id()?);
        setup.warnings.iter().for_each(|warning| log::warn!("{warning}"));

        let run_dir = run_dir::claim(&plan.node.run_dir)?;
        let (mut store, contents) = Store::open(&plan.node.state, &plan.node.run_dir)?;
        let (poll, office_poll) = (Poll::new()?, Poll::new()?);
        let waker = Arc::new(Waker::new(poll.registry(), WAKE)?);
        let office_waker = Arc::new(Waker::new(office_poll.registry(), WAKE)?);
        office_poll.registry().register(
            &mut SourceFd(&hangups.as_raw_fd()),
            WAKE,
            Interest::READABLE,
        )?;
        let (notices, inbox) = Notices::open(office_waker.clone());
        let (loop_end, office_end) = lanes::open(waker.clone(), office_waker);
        let control =
            Bound::new(plan.node.control_socket(), 0o666, |path| UnixListener::bind(path))?;
        let server = Server::new(control, office_poll.registry())?;
        let (sources, workshop) = open_sources(&setup, poll, stops, &notices)?;
        let (endpoint, incarnation) = (setup.endpoint(workshop.incarnation), workshop.incarnation);
        let crew = Crew::new(setup.path.clone());
        let errands = Errands::start(crew.clone(), &setup, notices.clone())?;

        let news = waker.clone();
        let panel = Panel::claim(&plan, Arc::new(move || _ = news.wake()))?;
        let mut warden = Warden::new(panel.lifeline(), crew);
        let guardian = warden.start(&plan, &workshop.registry)?;
        notices.post(Notice::Faults(Part::Guardian, warden.remarks.clone()));
        let mut hands = Hands::new(panel, guardian, loop_end);
        let (mut journal, past, reset_due) = journal::Journal::open(&plan, &contents, boot);
        let feeder = Feeders::arm(&plan, reset_due, &notices, &waker)?;
        let reach = Reach::new(&plan, &setup.path, &setup.rule_files, feeder.awaits_chip());

        let memory = journal.record().memory.clone();
        let hooks = Hooks::new(memory.counters);
        let engine = Engine::new(plan, (memory, past), incarnation, clock::now(), &mut hands);
        journal.remember(engine.memory().clone());
        let workers = (|| {
            // The mark of a running daemon is durable before the loop can move an output (S5).
            let state = journal.state();
            store.commit(&state)?;
            notices.post(Notice::Faults(Part::Store, store.faults()));
            let recorder = Recorder::start(store, state, notices.clone())?;
            let office = Office {
                inspection: Inspection::new(&setup.plan),
                hooks,
                trial: None,
                warden,
                reach: reach.clone(),
                setup,
                workshop,
                journal,
                recorder: recorder.clone(),
                errands,
                lanes: office_end,
                notices: inbox,
                hangups,
                poll: office_poll,
                findings: Findings::default(),
            };
            Ok((lanes::worker("office", move || office.run(server))?, recorder))
        })();
        let (office, recorder) = match workers {
            Ok(workers) => workers,
            Err(error) => return Err(feeder.release(None).err().map_or(error, StartError::Chip)),
        };
        notices.post(Notice::Confined(sandbox::enter(&reach, engine.plan().node.priority)));
        let watch = Watch { sources, engine, endpoint, hands, feeder };
        Ok(Daemon { watch, notices, office, recorder, _run_dir: run_dir, _logger: logger })
    }

    /// Runs until SIGTERM or SIGINT.
    pub fn run(mut self) -> Result<(), StopError> {
        let manager = Notifier::from_environment();
        // A manager that cannot be reached acts on the silence by itself.
        let tell = |message: &[u8]| manager.iter().for_each(|manager| _ = manager.send(message));
        self.notices.post(Notice::Faults(
            Part::Realtime,
            become_realtime(self.watch.engine.plan().node.priority),
        ));
        tell(b"READY=1");
        self.watch.run();
        tell(b"STOPPING=1");

        let Watch { engine, mut hands, mut feeder, .. } = self.watch;
        let failure = hands.vitals.panel.failure;
        // With an output in doubt, the guardian takes the end for a death, and has its own try.
        hands.guardian.take().filter(|_| failure.is_none()).into_iter().for_each(Link::dismiss);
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
        if let Some((output, _)) = failure {
            return Err(StopError::Unsafe(engine.plan()[output].name));
        }
        let parting = self
            .office
            .is_finished()
            .then(|| self.office.join().ok()?.ok())
            .flatten()
            .unwrap_or_default();
        if parting == Parting::PowerOff {
            feeder.call_off_reboot();
        }
        feeder.release(parting.stays_armed().then_some(engine.plan().node.reboot_within))?;
        if recorded { Ok(()) } else { Err(StopError::Unrecorded) }
    }
}

/// Blocks the signals, for this thread and those that it starts, so that they can be polled for.
fn catch(signals: impl IntoIterator<Item = Signal>) -> nix::Result<SignalFd> {
    let signals = SigSet::from_iter(signals);
    signals.thread_block()?;
    SignalFd::with_flags(&signals, SfdFlags::SFD_NONBLOCK | SfdFlags::SFD_CLOEXEC)
}

fn open_sources(
    setup: &Setup,
    poll: Poll,
    stops: SignalFd,
    notices: &Notices,
) -> Result<(Sources, Workshop), StartError> {
    let (plan, arrivals, mut sockets) = (&setup.plan, Arrivals::new(), Directory::default());
    let tasks = TaskSockets::open(setup, &mut sockets, poll.registry())?;
    let (mut links, memberships) = match &plan.cluster {
        Some(cluster) => Links::open(&cluster.network, plan.node.id)?,
        None => Default::default(),
    };
    let workshop = Workshop {
        registry: poll.registry().try_clone()?,
        sockets,
        group_outlets: memberships.iter().map(|membership| membership.outlet.clone()).collect(),
        incarnation: getrandom::u64().map_err(|error| io::Error::other(error.to_string()))?,
    };
    links.keeper = keeper::start(memberships, notices.clone())?;
    let mut sources = Sources::new(poll, arrivals, stops, links, tasks)?;
    sources.relay = plan.cluster.as_ref().map(|_| Relay::start(plan.node.priority)).transpose()?;
    Ok((sources, workshop))
}

/// Gives what was refused. The daemon goes on without it, since some protection beats none.
fn become_realtime(priority: u8) -> Vec<String> {
    /// Several times what the loop needs. Touching it makes the pages, and locking then keeps them.
    const STACK: usize = 128 << 10;
    std::hint::black_box(&mut [0u8; STACK]);
    // The loop needs no memory that it does not have now. Locking future pages too would only turn
    // the limit on locked memory into failed allocations for the other threads.
    let locked = mlockall(MlockAllFlags::MCL_CURRENT).err().map(|_| {
        "memory is not locked, so paging can delay a trip: grant CAP_IPC_LOCK, or raise the limit (ulimit -l, LimitMEMLOCK)".to_owned()
    });
    let scheduled = realtime::set_fifo(priority).err().map(|_| {
        "real-time priority was refused, so load can delay a trip: grant CAP_SYS_NICE, or raise the limit (ulimit -r, LimitRTPRIO)".to_owned()
    });
    locked.into_iter().chain(scheduled).collect()
}
