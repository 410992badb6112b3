//! Users' names and groups' numbers, for a daemon that cannot look them up itself.
//!
//! The C library would read /etc, load plug-ins and connect to directory services, and a sandbox
//! that allowed all that would keep nothing in. So the runner starts plantwd again to do it.

use std::sync::Arc;
use std::time::Duration;

use nix::unistd::{Gid, Group, Uid, User};

use super::Shared;
use super::commands::words;
use crate::plan::Command;

/// The hidden command that calls [`look_up`].
pub const LOOK_UP: &str = "look-up";
const PREFIX: [&str; 3] = ["/proc/self/exe", LOOK_UP, "--"];
/// An operator's trip waits for the name that it is recorded with.
const USER_WITHIN: Duration = Duration::from_secs(1);
/// Less than a reload has for all its reading.
const GROUP_WITHIN: Duration = Duration::from_secs(3);

#[derive(Clone)]
pub struct Accounts {
    shared: Arc<Shared>,
    /// Known from the start, so that the usual operator needs no runner.
    own_name: Option<String>,
}

impl Accounts {
    /// Call this outside the sandbox.
    pub(super) fn new(shared: Arc<Shared>) -> Accounts {
        Accounts { shared, own_name: user_name(Uid::effective()) }
    }

    pub fn user_name(&self, user: Uid) -> Option<String> {
        if user == Uid::effective() {
            return self.own_name.clone();
        }
        self.ask(&format!("user:{user}"), USER_WITHIN).ok().filter(|name| !name.is_empty())
    }

    /// The error says why there is no answer.
    pub fn group_number(&self, name: &str) -> Result<Option<Gid>, String> {
        Ok(self.ask(&format!("group:{name}"), GROUP_WITHIN)?.parse().ok().map(Gid::from_raw))
    }

    fn ask(&self, question: &str, limit: Duration) -> Result<String, String> {
        self.shared.run_and_wait(words(&[&PREFIX[..], &[question]].concat()), limit)
    }
}

pub(super) fn is_look_up(command: &Command) -> bool {
    command.split_last().is_some_and(|(_, prefix)| prefix == PREFIX)
}

/// Gives nothing if there is no such account.
pub fn look_up(question: &str) -> Option<String> {
    match question.split_once(':')? {
        ("user", number) => user_name(Uid::from_raw(number.parse().ok()?)),
        ("group", name) => Some(group_number(name)?.to_string()),
        _ => None,
    }
}

/// For use outside the sandbox, as is [`group_number`].
pub fn user_name(user: Uid) -> Option<String> {
    Some(User::from_uid(user).ok()??.name)
}

pub fn group_number(name: &str) -> Option<Gid> {
    Some(Group::from_name(name).ok()??.gid)
}
