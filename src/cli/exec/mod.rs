//! `plantwd exec`: stands between a program that speaks sd_notify and its service manager.

mod inbox;

use std::ffi::OsString;
use std::io;
use std::os::fd::AsFd;
use std::os::unix::process::{CommandExt, ExitStatusExt};
use std::process::{Child, Command, ExitCode, ExitStatus};
use std::time::Duration;

use nix::sys::signal::{SigSet, Signal, kill, raise};
use nix::sys::signalfd::{SfdFlags, SignalFd};
use nix::unistd::Pid;

use super::context::{Context, warn};
use super::failure::{Failure, Outcome};
use super::way::{Target, Way};
use crate::pulse::{Pulse, Sign};
use crate::time::Pretty;
use inbox::Inbox;

/// The hidden command that calls [`become_program`].
pub const BECOME: &str = "become";

const FORWARDED: [Signal; 10] = {
    use Signal::*;
    [SIGTERM, SIGINT, SIGHUP, SIGQUIT, SIGABRT, SIGUSR1, SIGUSR2, SIGALRM, SIGCONT, SIGWINCH]
};

#[derive(clap::Args)]
pub struct Arguments {
    #[command(flatten)]
    target: Target,
    /// The program and its arguments
    #[arg(required = true, last = true)]
    command: Vec<OsString>,
}

pub fn run(context: &Context, Arguments { target, command }: Arguments) -> Outcome {
    let mut way = Way::find(context, &target)?;
    let Some(deadline) = way.deadline.or_else(|| deadline_in_force(context, &target.task)) else {
        // The configuration was broken a moment ago. Reading it again tells how.
        context.plan()?;
        return Err(Failure::failed("the configuration has just changed"));
    };
    let interval = shorter_deadline(deadline);
    if !way.earliest.is_zero() && interval / 2 <= way.earliest {
        warn(&format!(
            "programs usually beat every {}, half of their deadline, and that is too early for \
             this task: lower its `earliest`",
            Pretty(interval / 2)
        ));
    }
    let cannot_run = |error| Failure::failed(format!("cannot run the program: {error}"));
    // Before the key's thread starts, which inherits the mask.
    let signals = catch_signals().map_err(cannot_run)?;
    way.follow_key()?;
    let status = supervise(&command, interval, &signals, &mut way).map_err(cannot_run)?;

    // systemd takes these for an orderly end, too.
    let stopped_by = [Signal::SIGTERM, Signal::SIGINT, Signal::SIGHUP]
        .into_iter()
        .find(|&signal| status.signal() == Some(signal as i32));
    let sign = if status.success() || stopped_by.is_some() { Sign::Off } else { Sign::Error };
    if let Err(failure) = way.deliver(Pulse { sign, phase: None }) {
        warn(&failure);
    }
    if let Some(signal) = stopped_by {
        // If the signal is ignored here, the exit code says the same.
        let _ = SigSet::from(signal).thread_unblock().and_then(|()| raise(signal));
    }
    let code = status.code().or(status.signal().map(|signal| 128 + signal));
    Ok(ExitCode::from(code.unwrap_or(1) as u8))
}

/// A service that is restarted while someone edits the file must come back.
fn deadline_in_force(context: &Context, task: &str) -> Option<Duration> {
    let status = context.status().ok()?;
    let task = status.tasks.iter().find(|it| it.name.as_str() == task)?;
    Duration::try_from_secs_f64(task.deadline_seconds).ok()
}

fn catch_signals() -> io::Result<SignalFd> {
    let signals = SigSet::from_iter(FORWARDED.into_iter().chain([Signal::SIGCHLD]));
    signals.thread_block()?;
    Ok(SignalFd::with_flags(&signals, SfdFlags::SFD_NONBLOCK | SfdFlags::SFD_CLOEXEC)?)
}

/// Pings that are often enough for the shorter of the two deadlines serve both watchdogs.
fn shorter_deadline(own: Duration) -> Duration {
    let managers = std::env::var("WATCHDOG_USEC").ok().and_then(|text| text.parse().ok());
    managers.filter(|&time| time > 0).map_or(own, |time| own.min(Duration::from_micros(time)))
}

fn start(command: &[OsString], inbox: &Inbox, deadline: Duration) -> io::Result<Child> {
    let mut program = Command::new("/proc/self/exe");
    program.arg0("plantwd").args([BECOME, "--"]).args(command);
    program.env("NOTIFY_SOCKET", inbox.path());
    program.env("WATCHDOG_USEC", deadline.as_micros().to_string());
    program.spawn()
}

/// Only the new process knows its own id in time to put it in the program's environment.
pub fn become_program(command: &[OsString]) -> Outcome {
    let Some((name, arguments)) = command.split_first() else {
        return Err(Failure::bad_input("no program was given"));
    };
    let own = std::process::id().to_string();
    let mut program = Command::new(name);
    program.args(arguments).env("WATCHDOG_PID", &own);
    if std::env::var_os("LISTEN_PID").is_some() {
        program.env("LISTEN_PID", &own);
    }
    SigSet::empty().thread_set_mask().map_err(Failure::failed)?;
    let error = program.exec();
    // As a shell has them.
    let code = if error.kind() == io::ErrorKind::NotFound { 127 } else { 126 };
    Err(Failure::failed(format!("cannot run {}: {error}", name.display())).with_code(code))
}

/// Runs the program to its end, and beats whenever it does.
fn supervise(
    command: &[OsString],
    deadline: Duration,
    signals: &SignalFd,
    way: &mut Way,
) -> io::Result<ExitStatus> {
    let mut inbox = Inbox::open()?;
    let mut child = start(command, &inbox, deadline)?;
    let mut has_beaten = false;
    loop {
        way.wait_for([inbox.as_fd(), signals.as_fd()]);
        forward(signals, &child)?;
        // Asked first, so that a program's last words are read before it counts as gone.
        let ended = child.try_wait()?;
        inbox.read(|made, said| {
            if let Some(pulse) = said.pulse(!has_beaten && way.earliest.is_zero()) {
                // It counts from when it was made, however long this process was held up (S1).
                way.beat(made, pulse);
                has_beaten = true;
            }
            if let Some(text) = said.status {
                way.tell(text);
            }
        });
        if let Some(status) = ended {
            return Ok(status);
        }
    }
}

fn forward(signals: &SignalFd, child: &Child) -> io::Result<()> {
    while let Some(caught) = signals.read_signal()? {
        let known = FORWARDED.into_iter().find(|&known| known as u32 == caught.ssi_signo);
        // What a terminal sends has reached the program already.
        if let Some(signal) = known
            && caught.ssi_code != libc::SI_KERNEL
        {
            let _ = kill(Pid::from_raw(child.id().cast_signed()), signal);
        }
    }
    Ok(())
}
