//! State in a regular file: telling ours from another's, creating one, and keeping damaged copies.

use std::fs::{self, File, OpenOptions, Permissions};
use std::io::{self, ErrorKind, Read, Seek, Write};
use std::os::unix::fs::{MetadataExt, OpenOptionsExt, PermissionsExt};
use std::path::{Path, PathBuf};

use nix::errno::Errno;
use nix::fcntl::posix_fallocate;

use super::Problem;
use super::lock::Locked;
use super::region::REGION_SIZE;
use super::slot::has_magic;

const MODE: u32 = 0o640;
/// Bounds the space that a failing medium can fill with copies of itself.
const MAX_COPIES: usize = 1000;

/// Reads the region from a file, and refuses one that is plainly another's.
pub fn read(mut file: &File) -> Result<Vec<u8>, Problem> {
    let failed = Problem::trying("read it");
    // An inherited descriptor stands wherever its last holder left it.
    file.rewind().map_err(&failed)?;
    let size = file.metadata().map_err(&failed)?.len();
    let bytes = next_chunk(file).map_err(&failed)?;
    if size == REGION_SIZE as u64 || has_magic(&bytes) {
        return Ok(bytes);
    }
    // To the very end: disk images begin with a long run of zeros.
    let mut chunk = bytes.clone();
    while !chunk.is_empty() {
        if chunk.iter().any(|&byte| byte != 0) {
            return Err(Problem::Foreign("a file that plantwd did not write"));
        }
        chunk = next_chunk(file).map_err(&failed)?;
    }
    Ok(bytes)
}

fn next_chunk(file: &File) -> io::Result<Vec<u8>> {
    let mut chunk = Vec::with_capacity(REGION_SIZE);
    file.take(REGION_SIZE as u64).read_to_end(&mut chunk)?;
    Ok(chunk)
}

/// Gives a file that [`read`] accepted, with these bytes, a whole region with no holes.
pub fn allocate(file: &File, bytes: &[u8]) -> io::Result<()> {
    // A longer file of zeros is cut to size, or a torn first write would make it look foreign.
    if bytes.len() < REGION_SIZE || !has_magic(bytes) {
        file.set_len(REGION_SIZE as u64)?;
    }
    match posix_fallocate(file, 0, REGION_SIZE as libc::off_t) {
        Ok(()) | Err(Errno::EOPNOTSUPP) => Ok(()),
        Err(errno) => Err(errno.into()),
    }
}

/// Fails if what is written to `file` would not be found at `path` by the next start.
pub fn check_in_place(file: &File, path: &Path) -> io::Result<()> {
    let ours = file.metadata()?;
    match fs::metadata(path) {
        Err(error) if error.kind() != ErrorKind::NotFound => Err(error),
        Ok(named) if (named.dev(), named.ino()) == (ours.dev(), ours.ino()) => {
            let whole = ours.len() >= REGION_SIZE as u64;
            if whole { Ok(()) } else { Err(io::Error::other("it was truncated")) }
        }
        _ => Err(io::Error::other("it was removed or replaced")),
    }
}

/// Makes the file appear whole and already locked, or not at all.
pub fn create(path: &Path, image: &[u8]) -> Result<Locked, Problem> {
    let failed = Problem::trying("create it");
    create_directory(parent(path)).map_err(Problem::trying("create its directory"))?;
    let draft = with_suffix(path, ".plantwd-new");
    let mut options = OpenOptions::new();
    options.read(true).write(true).create(true).mode(MODE).custom_flags(libc::O_NOFOLLOW);
    // The draft's lock makes daemons that start together take turns.
    let file = Locked::new(options.open(&draft).map_err(&failed)?, 0)?;
    let outcome = match path.symlink_metadata() {
        Ok(_) => Err(Problem::InUse),
        Err(_) => fill(&file, image).and_then(|()| fs::rename(&draft, path)).map_err(&failed),
    };
    if outcome.is_err() {
        let _ = fs::remove_file(&draft);
    }
    outcome?;
    sync_directory(parent(path)).map_err(&failed)?;
    Ok(file)
}

/// Saves `bytes` as `STEM.damaged-N`. An earlier copy is never overwritten, and one with the same
/// bytes is used again, so that a crash loop fills no disk.
pub fn keep(stem: &Path, bytes: &[u8]) -> io::Result<PathBuf> {
    create_directory(parent(stem))?;
    for number in 1..=MAX_COPIES {
        let path = with_suffix(stem, &format!(".damaged-{number}"));
        match OpenOptions::new().write(true).create_new(true).mode(MODE).open(&path) {
            Ok(file) => {
                fill(&file, bytes).inspect_err(|_| drop(fs::remove_file(&path)))?;
                sync_directory(parent(stem))?;
                return Ok(path);
            }
            Err(error) if error.kind() != ErrorKind::AlreadyExists => return Err(error),
            Err(_) if holds(&path, bytes) => return Ok(path),
            Err(_) => {}
        }
    }
    Err(io::Error::other(format!("there are {MAX_COPIES} copies already; remove some")))
}

fn holds(path: &Path, bytes: &[u8]) -> bool {
    path.metadata().is_ok_and(|found| found.is_file() && found.len() == bytes.len() as u64)
        && fs::read(path).is_ok_and(|found| found == bytes)
}

fn fill(mut file: &File, bytes: &[u8]) -> io::Result<()> {
    // Whatever the umask. A file system without modes, such as FAT, refuses and is none the worse.
    let _ = file.set_permissions(Permissions::from_mode(MODE));
    file.set_len(0)?;
    file.write_all(bytes)?;
    file.sync_all()
}

/// Like `create_dir_all`, but each new directory survives a reset.
fn create_directory(path: &Path) -> io::Result<()> {
    if path.is_dir() || parent(path) == path {
        return Ok(());
    }
    create_directory(parent(path))?;
    fs::create_dir_all(path)?;
    sync_directory(parent(path))
}

fn sync_directory(path: &Path) -> io::Result<()> {
    File::open(path)?.sync_all()
}

fn parent(path: &Path) -> &Path {
    path.parent().filter(|parent| !parent.as_os_str().is_empty()).unwrap_or(Path::new("."))
}

fn with_suffix(path: &Path, suffix: &str) -> PathBuf {
    let mut name = path.as_os_str().to_owned();
    name.push(suffix);
    name.into()
}
