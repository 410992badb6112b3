//! `plantwd exec`: stands between a program that speaks sd_notify and its service manager.

use std::ffi::OsString;
use std::fs::{self, DirBuilder};
use std::io::{self, IoSlice};
use std::os::fd::{AsFd, AsRawFd};
use std::os::unix::fs::DirBuilderExt;
use std::os::unix::net::UnixDatagram;
use std::os::unix::process::{CommandExt, ExitStatusExt};
use std::path::PathBuf;
use std::process::{Child, Command, ExitCode, ExitStatus};
use std::time::Duration;

use nix::sys::signal::{SigSet, Signal, kill, raise};
use nix::sys::signalfd::{SfdFlags, SignalFd};
use nix::sys::socket::{ControlMessage, MsgFlags, UnixAddr, sendmsg, setsockopt, sockopt};
use nix::unistd::Pid;

use super::context::{Context, warn};
use super::failure::{Failure, Outcome};
use super::way::{Target, Way};
use crate::chance;
use crate::daemon::Arrivals;
use crate::device::systemd::manager_address;
use crate::notify::{MESSAGE_LIMIT, Notification};
use crate::pulse::{Pulse, Sign};
use crate::time::Pretty;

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
    let Some(deadline) = way.deadline else {
        return Err(context
            .plan()
            .err()
            .unwrap_or(Failure::failed("the configuration has just changed")));
    };
    let interval = shorter_deadline(deadline);
    if !way.earliest.is_zero() && interval / 2 <= way.earliest {
        warn(&format!(
            "programs usually beat every {}, half of their deadline, and that is too early for this task: lower its `earliest`",
            Pretty(interval / 2)
        ));
    }
    let signals = SigSet::from_iter(FORWARDED.into_iter().chain([Signal::SIGCHLD]));
    let ended = (|| {
        signals.thread_block()?;
        let signals =
            SignalFd::with_flags(&signals, SfdFlags::SFD_NONBLOCK | SfdFlags::SFD_CLOEXEC)?;
        let inbox = Inbox::open()?;
        way.follow_key().map_err(|failure| io::Error::other(failure.to_string()))?;
        let arrivals = Arrivals::new();
        supervise(start(&command, &inbox, interval)?, (&inbox, arrivals), &signals, &mut way)
    })();
    let status =
        ended.map_err(|error| Failure::failed(format!("cannot run the program: {error}")))?;

    // systemd takes these for an orderly end, too.
    let stopped_by = [Signal::SIGTERM, Signal::SIGINT, Signal::SIGHUP]
        .into_iter()
        .find(|&signal| status.signal() == Some(signal as i32));
    let sign = if status.success() || stopped_by.is_some() { Sign::Off } else { Sign::Error };
    way.deliver(Pulse { sign, phase: None }).err().iter().for_each(|failure| warn(failure));
    if let Some(signal) = stopped_by {
        // If the signal is ignored here, the exit code says the same.
        let _ = SigSet::from(signal).thread_unblock().and_then(|()| raise(signal));
    }
    Ok(ExitCode::from(
        status.code().or(status.signal().map(|signal| 128 + signal)).unwrap_or(1) as u8
    ))
}

/// The program's NOTIFY_SOCKET, in a directory that only this user can enter.
struct Inbox {
    socket: UnixDatagram,
    directory: PathBuf,
}

impl Inbox {
    fn open() -> io::Result<Inbox> {
        let granted = std::env::var("RUNTIME_DIRECTORY")
            .ok()
            .and_then(|all| all.split(':').next().map(PathBuf::from));
        let unique = chance::unique();
        let directory =
            granted.unwrap_or_else(std::env::temp_dir).join(format!("plantwd-{unique:x}"));
        let named = |error: io::Error| {
            io::Error::new(
                error.kind(),
                format!("{}: {error}; set TMPDIR or RuntimeDirectory=", directory.display()),
            )
        };
        DirBuilder::new().mode(0o700).create(&directory).map_err(named)?;
        let socket = UnixDatagram::bind(directory.join("notify"))
            .map_err(named)
            .inspect_err(|_| drop(fs::remove_dir(&directory)))?;
        socket.set_nonblocking(true)?;
        setsockopt(&socket, sockopt::ReceiveTimestampns, &true)?;
        Ok(Inbox { socket, directory })
    }
}

impl Drop for Inbox {
    fn drop(&mut self) {
        let _ = fs::remove_dir_all(&self.directory);
    }
}

/// Pings that are often enough for the shorter of the two deadlines serve both watchdogs.
fn shorter_deadline(own: Duration) -> Duration {
    let managers = std::env::var("WATCHDOG_USEC").ok().and_then(|text| text.parse().ok());
    managers.filter(|&time| time > 0).map_or(own, |time| own.min(Duration::from_micros(time)))
}

fn start(command: &[OsString], inbox: &Inbox, deadline: Duration) -> io::Result<Child> {
    let mut program = Command::new("/proc/self/exe");
    program.arg0("plantwd").args([BECOME, "--"]).args(command);
    program.env("NOTIFY_SOCKET", inbox.directory.join("notify"));
    program.env("WATCHDOG_USEC", deadline.as_micros().to_string());
    program.spawn()
}

/// Only the new process knows its own id in time to put it in the program's environment.
pub fn become_program(command: &[OsString]) -> Outcome {
    let Some((name, arguments)) = command.split_first() else {
        return Err(Failure::bad_input("no program was given"));
    };
    let (mut program, own) = (Command::new(name), std::process::id().to_string());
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

fn supervise(
    mut child: Child,
    (inbox, mut arrivals): (&Inbox, Arrivals),
    signals: &SignalFd,
    way: &mut Way,
) -> io::Result<ExitStatus> {
    let manager = std::env::var_os("NOTIFY_SOCKET").and_then(|address| manager_address(&address));
    let (mut buffer, mut has_beaten) = ([0; MESSAGE_LIMIT], false);
    loop {
        way.wait_for([inbox.socket.as_fd(), signals.as_fd()]);
        arrivals.begin_turn();
        while let Some(signal) = signals.read_signal()? {
            // What a terminal sends has reached the program already.
            let forwarded = FORWARDED.into_iter().find(|&known| {
                known as u32 == signal.ssi_signo && signal.ssi_code != libc::SI_KERNEL
            });
            forwarded.map(|signal| kill(Pid::from_raw(child.id().cast_signed()), signal));
        }
        // Asked first, so that a program's last words are read before it counts as gone.
        let ended = child.try_wait()?;
        for _ in 0..QUEUE {
            let Some(arrival) = arrivals.receive(&inbox.socket, &mut buffer) else { break };
            let message = &buffer[..arrival.datagram.length];
            let said = Notification::parse(message);
            if let Some(pulse) = said.pulse(!has_beaten && way.earliest.is_zero()) {
                // It counts from when the program made it, however long this process was held up (S1).
                way.beat(arrival.at, pulse);
                has_beaten = true;
            }
            said.status.into_iter().for_each(|text| way.tell(text));
            let descriptors: Vec<_> =
                arrival.datagram.descriptors.iter().map(AsRawFd::as_raw_fd).collect();
            manager
                .iter()
                .for_each(|manager| pass_on(&inbox.socket, manager, message, &descriptors));
        }
        if let Some(status) = ended {
            return Ok(status);
        }
    }
}

/// The most that a socket holds under systemd.
const QUEUE: usize = 513;

/// This process stays the main one, or the manager would listen to it no more. A manager that does
/// not read must not hold up the beats, so what it has no room for is dropped.
fn pass_on(socket: &UnixDatagram, manager: &UnixAddr, message: &[u8], descriptors: &[i32]) {
    let lines: Vec<_> =
        message.split(|&byte| byte == b'\n').filter(|line| !line.starts_with(b"MAINPID")).collect();
    let attached = [ControlMessage::ScmRights(descriptors)];
    let attached = if descriptors.is_empty() { &[][..] } else { &attached[..] };
    let _ = sendmsg(
        socket.as_raw_fd(),
        &[IoSlice::new(&lines.join(&b'\n'))],
        attached,
        MsgFlags::MSG_NOSIGNAL,
        Some(manager),
    );
}
