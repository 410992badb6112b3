//! `plantwd beat`

use std::io;
use std::path::PathBuf;
use std::process::ExitCode;
use std::time::Duration;

use super::context::{Context, find_task, plant_key, warn};
use super::failure::{Failure, Outcome};
use crate::client::key_file::KeyError;
use crate::client::{Credentials, Local, PlantKey, Remote, watch_key};
use crate::engine::Sign;
use crate::id::Name;
use crate::source::Quoted;
use crate::sys::clock;
use crate::time::{Pretty, Time, parse_duration};
use crate::wire::{Pulse, Secret};

/// How long a beat waits for any daemon to confirm it.
const PATIENCE: Duration = Duration::from_secs(1);
const UNCONFIRMED: &str = "no daemon confirmed the beat: check that one runs, that it has the same key, \
 and that the firewall lets its replies in";
const REPEAT_EVERY: Duration = Duration::from_millis(50);

#[derive(clap::Args)]
pub struct Arguments {
    /// The task's name
    task: String,
    /// Keep beating, with this period
    #[arg(long, value_name = "DURATION", value_parser = parse_duration)]
    every: Option<Duration>,
    /// Say that the task is ending on purpose; unless it is optional, that is a failure too
    #[arg(long, conflicts_with = "every")]
    sign_off: bool,
    /// Say that the task has found itself at fault; it counts as failed until its next beat
    #[arg(long, conflicts_with_all = ["every", "sign_off"])]
    error: bool,
    /// Set the task's own phase, which rules read with PHASE
    #[arg(long, value_name = "N", allow_negative_numbers = true, conflicts_with = "every")]
    phase: Option<i32>,
    /// A file from `keygen --task`, which stands in for the configuration and the plant's key
    #[arg(long, value_name = "FILE", env = "PLANTWD_KEY")]
    key: Option<PathBuf>,
}

enum Way {
    Local(PathBuf),
    Remote(Box<Credentials>, KeyFile),
}

/// Where a task's key came from.
enum KeyFile {
    Task(PathBuf),
    Plant(PathBuf, Name),
}

impl KeyFile {
    fn read(&self) -> Result<Secret, KeyError> {
        match self {
            KeyFile::Task(path) => Ok(Credentials::read(path)?.secret),
            KeyFile::Plant(path, task) => Ok(PlantKey::read(path)?.keys().sealing.for_task(*task)),
        }
    }
}

pub fn run(context: &Context, arguments: Arguments) -> Outcome {
    let (way, deadline) = find_way(context, &arguments)?;
    if let Some(period) = arguments.every {
        if period < Duration::from_micros(100) {
            return Err(Failure::bad_input("--every must be at least 100us"));
        }
        if period >= deadline {
            warn(&format!(
                "a beat every {} misses the deadline of {}",
                Pretty(period),
                Pretty(deadline)
            ));
        }
    }
    let sign = match (arguments.sign_off, arguments.error) {
        (true, _) => Sign::Off,
        (_, true) => Sign::Error,
        _ => Sign::Alive,
    };
    let pulse = Pulse { sign, phase: arguments.phase };
    match (way, arguments.every) {
        (Way::Local(path), period) => {
            let unreached = |error: io::Error| match error.kind() {
                io::ErrorKind::NotFound | io::ErrorKind::ConnectionRefused => {
                    format!("no daemon is running: nothing listens on {}", path.display())
                }
                io::ErrorKind::WouldBlock => {
                    format!("the daemon is not reading {}", path.display())
                }
                _ => format!("cannot beat on {}: {error}", path.display()),
            };
            let local = Local::new(path.clone()).map_err(Failure::failed)?;
            let beat = || local.beat(pulse).map_err(unreached);
            let Some(period) = period else {
                return beat().map(|()| ExitCode::SUCCESS).map_err(Failure::failed);
            };
            keep_beating(period, |next| (beat(), std::thread::sleep(next - clock::now())).0)
        }
        (Way::Remote(credentials, _), None) => beat_once(&credentials, pulse),
        (Way::Remote(credentials, file), Some(period)) => {
            keep_beating_remotely(*credentials, file, pulse, period)
        }
    }
}

fn keep_beating_remotely(
    credentials: Credentials,
    file: KeyFile,
    pulse: Pulse,
    period: Duration,
) -> Outcome {
    let mut remote = Remote::new(&credentials).map_err(Failure::failed)?;
    let keys = watch_key(credentials.secret, move || file.read()).map_err(Failure::failed)?;
    // Since when a receipt has been asked for, and when the next is.
    let (mut asking, mut next_ask) = (None, Time::ZERO);
    keep_beating(period, |next| {
        asking = asking.or((clock::now() >= next_ask).then(clock::now));
        let sent = remote.beat(pulse, asking.is_some());
        while clock::now() < next {
            remote.attend(next);
        }
        match keys.try_recv() {
            Ok(Ok(secret)) => remote.change_key(&secret),
            Ok(Err(error)) => warn(&format!("{error}; beating on with the key as it was")),
            Err(_) => {}
        }
        if asking.take_if(|since| remote.confirmed() >= *since).is_some() {
            next_ask = clock::now() + PATIENCE * 5;
        }
        sent.map_err(unsent)?;
        asking
            .is_none_or(|since| clock::now() < since + PATIENCE)
            .then_some(())
            .ok_or(UNCONFIRMED.into())
    })
}

fn unsent(error: io::Error) -> String {
    format!("cannot send the beat: {error}")
}

fn find_way(
    context: &Context,
    Arguments { task: name, key, .. }: &Arguments,
) -> Result<(Way, Duration), Failure> {
    if let Some(path) = key {
        let credentials = Credentials::read(path).map_err(Failure::bad_input)?;
        let (owner, deadline) = (credentials.task, credentials.deadline);
        if owner.as_str() != name {
            return Err(Failure::bad_input(format!(
                "{} is the key of task {owner}, not of {}",
                path.display(),
                Quoted(name)
            )));
        }
        return Ok((Way::Remote(credentials.into(), KeyFile::Task(path.clone())), deadline));
    }
    let plan = match context.plan() {
        Ok(plan) => plan,
        // A script that beats must not trip the plant because someone is editing the file.
        Err(error) => {
            return context
                .task_socket(name)
                .map(|socket| (Way::Local(socket), Duration::MAX))
                .ok_or(error);
        }
    };
    let id = find_task(&plan, name)?;
    let task = &plan[id];
    if task.replicas.is_empty() {
        return Err(Failure::bad_input(format!(
            "nothing watches task {name}, so it has no one to beat to"
        )));
    }
    let way = match plan.cluster.as_ref().filter(|_| plan.is_replicated(id)) {
        Some(cluster) => Way::Remote(
            Credentials::derive(&plan, &cluster.network, &plant_key(cluster)?, id).into(),
            KeyFile::Plant(cluster.key_file.clone(), task.name),
        ),
        None if task.node == plan.node.id => Way::Local(plan.node.task_socket(task.name)),
        None => {
            return Err(Failure::bad_input(format!(
                "task {name} can beat only on node {}, where it is watched",
                task.node
            )));
        }
    };
    Ok((way, task.deadline))
}

/// `beat` beats once and waits until the time given. A daemon or a network that is away may come
/// back, so a failure is reported once and is no reason to stop.
fn keep_beating(period: Duration, mut beat: impl FnMut(Time) -> Result<(), String>) -> ! {
    let (mut next, mut failing) = (clock::now(), false);
    loop {
        // After a stall it takes up the rhythm anew, and sends no burst.
        next = Some(next + period)
            .filter(|&next| next > clock::now())
            .unwrap_or(clock::now() + period);
        let failure = beat(next).err();
        if let Some(failure) = failure.as_ref().filter(|_| !failing) {
            warn(failure);
        }
        failing = failure.is_some();
    }
}

/// A process that ends at once could answer no challenge, so it stays for the daemons' receipts.
fn beat_once(credentials: &Credentials, pulse: Pulse) -> Outcome {
    let mut remote = Remote::new(credentials).map_err(Failure::failed)?;
    remote.beat(pulse, true).map_err(|error| Failure::failed(unsent(error)))?;
    // One dead daemon must not slow a script down so much that the others see it late (S9).
    let linger = (credentials.deadline / 10).min(REPEAT_EVERY / 2);
    let (mut until, mut repeat) = (clock::now() + PATIENCE, clock::now() + REPEAT_EVERY);
    while clock::now() < until && remote.receipts().len() < credentials.watchers.len() {
        if clock::now() >= repeat {
            repeat = clock::now() + REPEAT_EVERY;
            remote.repeat().map_err(|error| Failure::failed(unsent(error)))?;
        }
        remote.attend(until.min(repeat));
        if !remote.receipts().is_empty() {
            until = until.min(clock::now() + linger);
        }
    }
    if remote.receipts().is_empty() {
        return Err(Failure::failed(UNCONFIRMED));
    }
    Ok(ExitCode::SUCCESS)
}
