//! The socket of one task on this node, and the directory in which the office keeps them all.
//!
//! Each task has its own because a socket's queue is short, and one task must not fill another's.

use std::collections::BTreeMap;
use std::os::fd::AsRawFd;
use std::os::unix::net::UnixDatagram;
use std::sync::atomic::AtomicI32;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex};
use std::{fs, io};

use arrayvec::ArrayString;
use mio::unix::SourceFd;
use mio::{Interest, Registry, Token};
use nix::sys::socket::{setsockopt, sockopt};
use nix::unistd::{Pid, Uid, User, chown};

use super::error::StartError;
use super::lease::Lease;
use super::run_dir::Bound;
use super::watch::FIRST_TASK;
use crate::id::Name;
use crate::plan::{Plan, Task};
use crate::sys::access::admit_writer;
use crate::sys::realtime::priority_of;

/// A line of a terminal.
const TEXT_LIMIT: usize = 200;

pub struct TaskSocket {
    pub bound: Bound<UnixDatagram>,
    /// Who may beat on it, beside root.
    user: Uid,
    /// The process that last did.
    pub process: AtomicI32,
    text: Mutex<ArrayString<TEXT_LIMIT>>,
    /// Only the loop locks this.
    pub lease: Mutex<Option<Lease>>,
}

impl TaskSocket {
    fn bind(plan: &Plan, task: &Task, registry: &Registry) -> Result<TaskSocket, StartError> {
        let user = task
            .user
            .as_ref()
            .map(|name| find_user(name).ok_or_else(|| StartError::NoUser(name.clone(), task.name)))
            .transpose()?;
        let path = plan.node.task_socket(task.name);
        let bound = Bound::new(path.clone(), 0o600, |path| {
            let socket = UnixDatagram::bind(path)?;
            setsockopt(&socket, sockopt::ReceiveTimestampns, &true)?;
            setsockopt(&socket, sockopt::PassCred, &true)?;
            let descriptor = socket.as_raw_fd();
            registry.register(
                &mut SourceFd(&descriptor),
                Token(FIRST_TASK + descriptor as usize),
                Interest::READABLE,
            )?;
            Ok(socket)
        })?;
        // Checking each sender would not do: anyone who can write can also keep the queue full.
        if let Some(user) = user.filter(|&user| user != Uid::effective()) {
            let admitted = admit_writer(&path, user).or_else(|_| chown(&path, Some(user), None));
            admitted.map_err(|errno| StartError::RunDir(path, io::Error::from(errno)))?;
        }
        let user = user.unwrap_or(Uid::effective());
        Ok(TaskSocket {
            bound,
            user,
            process: AtomicI32::new(0),
            text: Mutex::default(),
            lease: Mutex::default(),
        })
    }

    pub fn admits(&self, user: libc::uid_t) -> bool {
        user == 0 || user == self.user.as_raw()
    }

    /// Never waits: a text that comes while the office reads the last is dropped.
    pub fn set_text(&self, text: &str) {
        if let Ok(mut kept) = self.text.try_lock() {
            kept.clear();
            kept.push_str(&text[..text.floor_char_boundary(TEXT_LIMIT)]);
        }
    }
}

pub fn find_user(name: &str) -> Option<Uid> {
    name.parse().ok().map(Uid::from_raw).or_else(|| Some(User::from_name(name).ok()??.uid))
}

/// What a task's socket has shown of it.
#[derive(Clone, Debug, Default)]
pub struct Sighting {
    pub has_beaten: bool,
    /// The highest real-time priority among the threads of the process that beats.
    pub priority: u8,
    pub text: Option<String>,
}

/// The sockets by name, so that a task keeps its socket and its queue when the plan changes.
#[derive(Default)]
pub struct Directory(pub BTreeMap<Name, Arc<TaskSocket>>);

impl Directory {
    pub fn find_or_bind(
        &self,
        plan: &Plan,
        task: &Task,
        registry: &Registry,
    ) -> Result<Arc<TaskSocket>, StartError> {
        self.0
            .get(&task.name)
            .cloned()
            .map_or_else(|| TaskSocket::bind(plan, task, registry).map(Arc::new), Ok)
    }

    pub fn sightings(&self) -> BTreeMap<Name, Sighting> {
        let highest = |&process: &i32| {
            let threads =
                fs::read_dir(format!("/proc/{process}/task")).into_iter().flatten().flatten();
            let threads = threads.filter_map(|thread| thread.file_name().to_str()?.parse().ok());
            threads.map(|thread| priority_of(Pid::from_raw(thread))).max().unwrap_or(0)
        };
        let mut known = BTreeMap::new();
        let sighting = |(&task, socket): (&Name, &Arc<TaskSocket>)| {
            let process = socket.process.load(Relaxed);
            let text = socket
                .text
                .lock()
                .ok()
                .filter(|text| !text.is_empty())
                .map(|text| text.to_string());
            (
                task,
                Sighting {
                    has_beaten: process != 0,
                    priority: *known.entry(process).or_insert_with_key(highest),
                    text,
                },
            )
        };
        self.0.iter().map(sighting).collect()
    }
}
