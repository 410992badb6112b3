//! The path by which the daemon was started, which is where its next release will be found.

use std::io;
use std::os::fd::OwnedFd;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

/// Gives the helpers that path, before the daemon has read anything from the network.
pub const VARIABLE: &str = "PLANTWD_PROGRAM";
/// The hidden flag of `run`. Every release must know it.
pub const TAKE_OVER: &str = "take-over";

/// A link is kept as it is, since pointing it elsewhere is a way to install a release.
pub fn own_path() -> io::Result<PathBuf> {
    let identity = |path: &Path| path.metadata().ok().map(|found| (found.dev(), found.ino()));
    let called = std::env::args_os().next().and_then(|name| std::path::absolute(name).ok());
    let is_this = |path: &PathBuf| identity(path) == identity(Path::new("/proc/self/exe"));
    called.filter(is_this).map_or_else(std::env::current_exe, Ok)
}

/// For a helper to start. It inherits the daemon's environment and stderr.
pub fn heir(socket: OwnedFd) -> io::Result<Command> {
    let mut command = Command::new(std::env::var_os(VARIABLE).ok_or(io::ErrorKind::NotFound)?);
    command.args(["run", &format!("--{TAKE_OVER}")]).stdin(socket).stdout(Stdio::null());
    Ok(command)
}
