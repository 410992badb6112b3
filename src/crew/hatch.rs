//! The socket on which a helper is asked to start the other, or the next daemon. It is the helper's
//! stdout, and closes when the helper ends.
//!
//! A request is a [`Wish`] and two descriptors: the new process's socket, and its hatch. The answer
//! goes to that new hatch, so a late one cannot be taken for the answer to another request.

use std::io::{self, IoSlice};
use std::os::fd::{AsFd, AsRawFd, OwnedFd};
use std::os::unix::process::CommandExt;
use std::process::{Child, Command};
use std::time::Duration;

use nix::errno::Errno;
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::sys::socket::{
    AddressFamily, ControlMessage, MsgFlags, SockFlag, SockType, recv, send, sendmsg, socketpair,
};

use super::{Role, program};
use crate::sys::rights;

/// The starter is not real-time, and may be starved.
const START_WITHIN: Duration = Duration::from_secs(5);
/// How long a child that has ended may stay a zombie.
const REAP_EVERY: Duration = Duration::from_secs(1);
const QUIETLY: MsgFlags = MsgFlags::MSG_DONTWAIT.union(MsgFlags::MSG_NOSIGNAL);

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Wish {
    Helper,
    Heir,
}

pub struct Hatch(pub OwnedFd);

impl Hatch {
    /// The second is for the helper.
    pub fn pair() -> io::Result<(Hatch, OwnedFd)> {
        let (near, far) =
            socketpair(AddressFamily::Unix, SockType::SeqPacket, None, SockFlag::SOCK_CLOEXEC)?;
        Ok((Hatch(near), far))
    }

    pub fn ask(&self, wish: Wish, sockets: [OwnedFd; 2]) -> io::Result<()> {
        let numbers = sockets.each_ref().map(AsRawFd::as_raw_fd);
        let message = [ControlMessage::ScmRights(&numbers)];
        sendmsg::<()>(self.0.as_raw_fd(), &[IoSlice::new(&[wish as u8])], &message, QUIETLY, None)?;
        Ok(())
    }

    /// The answer is the new process's id, or an error's number made negative.
    pub fn await_start(&self) -> io::Result<u32> {
        let mut answer = [0; 4];
        self.awaits(PollFlags::POLLIN, Some(START_WITHIN));
        if recv(self.0.as_raw_fd(), &mut answer, QUIETLY) != Ok(answer.len()) {
            return Err(io::Error::other("no answer"));
        }
        let answer = i32::from_ne_bytes(answer);
        answer.try_into().map_err(|_| io::Error::from_raw_os_error(-answer))
    }

    pub fn closes_within(&self, limit: Duration) -> bool {
        // A hang-up is reported without being asked for.
        self.awaits(PollFlags::empty(), Some(limit))
    }

    fn awaits(&self, events: PollFlags, limit: Option<Duration>) -> bool {
        let timeout = limit.and_then(|limit| limit.try_into().ok()).unwrap_or(PollTimeout::NONE);
        loop {
            match poll(&mut [PollFd::new(self.0.as_fd(), events)], timeout) {
                Err(Errno::EINTR) => {}
                ready => return ready == Ok(1),
            }
        }
    }
}

/// `/proc/self/exe` is the daemon's own version even after an upgrade. In a group of its own, a
/// helper is spared what a terminal or a shell sends to the daemon's. With no `pre_exec`, std uses
/// `posix_spawn`, which leaves the caller's locked pages alone.
pub fn command(role: Role, [socket, hatch]: [OwnedFd; 2]) -> Command {
    let mut command = Command::new("/proc/self/exe");
    command.arg0("plantwd").arg(role.subcommand()).process_group(0).stdin(socket).stdout(hatch);
    command
}

/// Serves this helper's hatch on a thread of its own. Call it before asking for real-time priority,
/// and with the signals blocked that must not end the process.
pub fn serve(own: Role) -> io::Result<()> {
    /// The guardian's stacks are locked.
    const STACK: usize = 64 << 10;
    let hatch = Hatch(io::stdout().as_fd().try_clone_to_owned()?);
    let thread = std::thread::Builder::new().name("hatch".into()).stack_size(STACK);
    thread.spawn(move || keep_starting(own.other(), &hatch)).map(drop)
}

fn keep_starting(role: Role, hatch: &Hatch) {
    let mut children: Vec<(Wish, Child)> = Vec::new();
    loop {
        let is_asked = hatch.awaits(PollFlags::POLLIN, children.first().map(|_| REAP_EVERY));
        children.retain_mut(|(_, child)| matches!(child.try_wait(), Ok(None)));
        if !is_asked {
            continue;
        }
        let Some((wish, [socket, new_hatch])) = take_request(hatch) else { return };
        let new_hatch = Hatch(new_hatch);
        // The daemon has given up on a request that waited here while this process was frozen.
        if new_hatch.closes_within(Duration::ZERO) {
            continue;
        }
        // However often it is asked, there is one at a time.
        children.iter_mut().filter(|(was, _)| *was == wish).for_each(|(_, it)| _ = it.kill());
        let child = match wish {
            Wish::Helper => {
                new_hatch.0.try_clone().and_then(|it| command(role, [socket, it]).spawn())
            }
            Wish::Heir => program::heir(socket).and_then(|mut heir| heir.spawn()),
        };
        answer(&new_hatch, &child);
        children.extend(child.map(|child| (wish, child)));
    }
}

/// Gives nothing once the daemon has gone, or talks nonsense.
fn take_request(hatch: &Hatch) -> Option<(Wish, [OwnedFd; 2])> {
    let (said, sockets) = rights::receive(hatch.0.as_fd(), 1).ok()?;
    let wish = [Wish::Helper, Wish::Heir].into_iter().find(|&wish| said == [wish as u8])?;
    Some((wish, sockets.try_into().ok()?))
}

fn answer(Hatch(hatch): &Hatch, child: &io::Result<Child>) {
    let answer = match child {
        Ok(child) => child.id().cast_signed(),
        Err(error) => -error.raw_os_error().unwrap_or(libc::EIO),
    };
    // If the daemon has gone, the child sees that for itself.
    let _ = send(hatch.as_raw_fd(), &answer.to_ne_bytes(), QUIETLY);
}
