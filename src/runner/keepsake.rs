//! A file in memory, in which a runner leaves what it has read for the runner that replaces it. The
//! configuration on disk may by then be half edited.
//!
//! Both helpers inherit it and hand it down. The daemon lets go of it before it reads any network, so
//! what it holds is still never the daemon's word. Commands do not get it.

use std::os::fd::{OwnedFd, RawFd};
use std::path::PathBuf;
use std::{fs, io};

use nix::sys::memfd::{MFdFlags, memfd_create};

const NAME: &str = "plantwd-keepsake";

/// For the daemon to hold while it starts its first helpers, and no longer.
pub fn create() -> io::Result<OwnedFd> {
    // After an upgrade, that of the last daemon's helpers has been handed down to this process.
    if let Some((inherited, _)) = find() {
        nix::unistd::close(inherited)?;
    }
    Ok(memfd_create(NAME, MFdFlags::empty())?)
}

/// Where this process can open it.
pub fn path() -> Option<PathBuf> {
    find().map(|(_, path)| path)
}

fn find() -> Option<(RawFd, PathBuf)> {
    let wanted = PathBuf::from(format!("/memfd:{NAME} (deleted)"));
    let mut held = fs::read_dir("/proc/self/fd").ok()?.flatten().map(|entry| entry.path());
    let path = held.find(|path| fs::read_link(path).is_ok_and(|target| target == wanted))?;
    Some((path.file_name()?.to_str()?.parse().ok()?, path))
}
