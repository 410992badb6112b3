//! What the exporter gives up before it reads a byte from the network.

use nix::sys::resource::{Resource, setrlimit};
use nix::unistd::{Uid, User, setgid, setgroups, setuid};

use super::ExportError;
use crate::sandbox;

/// Gives a note for each part of the sandbox that is not enforced.
pub fn give_up(user: &str) -> Result<Vec<String>, ExportError> {
    if Uid::effective().is_root() {
        become_user(user)?;
    }
    // No process can undo this without a capability. The daemon looks for it, and lets no such
    // caller act, even one of its own user or of the operators' group.
    setrlimit(Resource::RLIMIT_NPROC, 0, 0).map_err(|errno| ExportError::Confine(errno.into()))?;
    sandbox::enter_as_exporter().map_err(ExportError::Confine)
}

fn become_user(name: &str) -> Result<(), ExportError> {
    let user = User::from_name(name).ok().flatten().ok_or(ExportError::NoUser(name.into()))?;
    if user.uid.is_root() {
        return Err(ExportError::RootUser(name.into()));
    }
    let changed = setgroups(&[]).and_then(|()| setgid(user.gid)).and_then(|()| setuid(user.uid));
    changed.map_err(|errno| ExportError::Become(name.into(), errno))
}
