//! The directory of a daemon's sockets. One daemon holds it at a time, and clears up when it ends.

use std::fs::{self, DirBuilder, File, Permissions, TryLockError};
use std::io;
use std::ops::{Deref, DerefMut};
use std::os::unix::fs::{DirBuilderExt, FileTypeExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use super::error::StartError;
use crate::sys::clock;

/// A daemon that is killed while it starts a process leaves its locks with that child, until the
/// child has had a turn on the processor.
const LINGERING: Duration = Duration::from_secs(2);

/// The directory is this daemon's until the last copy of the descriptor is closed.
pub fn claim(path: &Path) -> Result<File, StartError> {
    let failed = |error| StartError::RunDir(path.into(), error);
    let directory = create(path).and_then(|()| File::open(path)).map_err(failed)?;
    let until = clock::now() + LINGERING;
    loop {
        match directory.try_lock() {
            Ok(()) => return Ok(directory),
            Err(TryLockError::WouldBlock) if clock::now() < until => {}
            Err(TryLockError::WouldBlock) => return Err(StartError::AlreadyRunning(path.into())),
            Err(TryLockError::Error(error)) => return Err(failed(error)),
        }
        std::thread::sleep(LINGERING / 100);
    }
}

fn create(directory: &Path) -> io::Result<()> {
    DirBuilder::new().recursive(true).mode(0o755).create(directory)
}

/// A socket in a claimed directory, whose file goes when it does.
pub struct Bound<Socket> {
    socket: Socket,
    path: PathBuf,
    /// The file is left alone while it is another daemon's.
    is_owned: AtomicBool,
}

impl<Socket> Bound<Socket> {
    /// Makes it with `bind`, in place of any that a dead daemon left.
    pub fn new(
        path: PathBuf,
        mode: u32,
        bind: impl FnOnce(&Path) -> io::Result<Socket>,
    ) -> Result<Self, StartError> {
        let replace = || {
            path.parent().map_or(Ok(()), create)?;
            if fs::symlink_metadata(&path).is_ok_and(|old| old.file_type().is_socket()) {
                fs::remove_file(&path)?;
            }
            let bound = Bound { socket: bind(&path)?, path: path.clone(), is_owned: true.into() };
            fs::set_permissions(&path, Permissions::from_mode(mode)).map(|()| bound)
        };
        replace().map_err(|error| StartError::RunDir(path.clone(), error))
    }

    /// Another daemon has bound it, and owns it still.
    pub fn inherit(path: PathBuf, socket: Socket) -> Self {
        Bound { socket, path, is_owned: false.into() }
    }

    pub fn set_owned(&self, is_owned: bool) {
        self.is_owned.store(is_owned, Relaxed);
    }
}

impl<Socket> Deref for Bound<Socket> {
    type Target = Socket;

    fn deref(&self) -> &Socket {
        &self.socket
    }
}

impl<Socket> DerefMut for Bound<Socket> {
    fn deref_mut(&mut self) -> &mut Socket {
        &mut self.socket
    }
}

impl<Socket> Drop for Bound<Socket> {
    fn drop(&mut self) {
        if *self.is_owned.get_mut() {
            // The next daemon removes what stays.
            let _ = fs::remove_file(&self.path);
        }
    }
}
