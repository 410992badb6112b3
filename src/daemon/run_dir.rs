//! The directory of a daemon's sockets. One daemon holds it at a time, and clears up when it ends.

use std::fs::{self, DirBuilder, File, Permissions};
use std::io;
use std::os::unix::fs::{DirBuilderExt, FileTypeExt, PermissionsExt};
use std::path::{Path, PathBuf};

use nix::errno::Errno;
use nix::fcntl::{Flock, FlockArg};

use super::error::StartError;

pub struct RunDir {
    sockets: Vec<PathBuf>,
    _lock: Flock<File>,
}

impl RunDir {
    pub fn claim(path: &Path) -> Result<RunDir, StartError> {
        let failed = |error| StartError::RunDir(path.into(), error);
        let directory = create(path).and_then(|()| File::open(path)).map_err(failed)?;
        match Flock::lock(directory, FlockArg::LockExclusiveNonblock) {
            Ok(lock) => Ok(RunDir { sockets: Vec::new(), _lock: lock }),
            Err((_, Errno::EWOULDBLOCK)) => Err(StartError::AlreadyRunning(path.into())),
            Err((_, errno)) => Err(failed(errno.into())),
        }
    }

    /// Makes a socket with `bind`, in place of any that a dead daemon left.
    pub fn bind<T>(
        &mut self,
        path: PathBuf,
        mode: u32,
        bind: impl FnOnce(&Path) -> io::Result<T>,
    ) -> Result<T, StartError> {
        let replace = || {
            path.parent().map_or(Ok(()), create)?;
            if fs::symlink_metadata(&path).is_ok_and(|old| old.file_type().is_socket()) {
                fs::remove_file(&path)?;
            }
            let socket = bind(&path)?;
            fs::set_permissions(&path, Permissions::from_mode(mode))?;
            Ok(socket)
        };
        let socket = replace().map_err(|error| StartError::RunDir(path.clone(), error))?;
        self.sockets.push(path);
        Ok(socket)
    }
}

fn create(directory: &Path) -> io::Result<()> {
    DirBuilder::new().recursive(true).mode(0o755).create(directory)
}

impl Drop for RunDir {
    fn drop(&mut self) {
        for socket in &self.sockets {
            // The next daemon removes what stays.
            let _ = fs::remove_file(socket);
        }
    }
}
