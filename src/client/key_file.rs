//! Files that hold a key: lines of `name = value`, which only their owner may change, and only
//! their owner and group may read.

use std::fs::{self, File, OpenOptions};
use std::io::{self, Read, Write};
use std::os::unix::fs::{MetadataExt, OpenOptionsExt, fchown};
use std::path::{Path, PathBuf};

use crate::source::decode;
use crate::wire::Secret;

/// Far more than the file of a task with every peer allowed.
const SIZE_LIMIT: u64 = 64 << 10;
/// The bits of a mode that are refused. With an access control list, the group's stand for every
/// user and group that it names.
const EXPOSURES: [(u32, &str); 3] = [
    (0o004, "every user can read"),
    (0o002, "every user can change"),
    (0o020, "its group can change"),
];

#[derive(Debug, thiserror::Error)]
#[error("{}: {problem}", path.display())]
pub struct KeyError {
    pub path: PathBuf,
    pub problem: Problem,
}

impl KeyError {
    pub fn into_io(self) -> io::Error {
        let kind = match &self.problem {
            Problem::Missing => io::ErrorKind::NotFound,
            Problem::Unreadable(cause) => cause.kind(),
            _ => io::ErrorKind::InvalidData,
        };
        io::Error::new(kind, self.to_string())
    }
}

/// No message quotes the file, since any part of it may be the key.
#[derive(Debug, thiserror::Error)]
pub enum Problem {
    #[error("there is no key file here: make one with `plantwd keygen`, and copy it to every node")]
    Missing,
    #[error("cannot read the key file: {0}{remedy}", remedy = remedy(.0))]
    Unreadable(io::Error),
    #[error("this is not a key file: make one with `plantwd keygen`")]
    NotAKeyFile,
    #[error(
        "its mode is {mode:04o}, so {who} this key file: run `chmod g-w,o=` on it, and replace the key if anyone may have done so"
    )]
    Exposed { mode: u32, who: &'static str },
    #[error("a plant's key file holds one key, or two different ones during a rotation")]
    TooManyKeys,
    #[error("line {0} is not of the form `name = value`: make the file with `plantwd keygen`")]
    Malformed(usize),
    #[error("line {line}: `{name}` must be {expected}")]
    Value { line: usize, name: &'static str, expected: &'static str },
    #[error("line {0} has a name that does not belong in this kind of key file")]
    Unknown(usize),
    #[error("there is no line for `{0}`: make the file with `plantwd keygen`")]
    Lacks(&'static str),
    #[error("this is the key of one task, and the plant's key is needed")]
    TaskKey,
    #[error("this is the plant's key; make a task's own with `plantwd keygen --task NAME FILE`")]
    PlantKey,
    #[error("a file is here already, and a key is never overwritten: move it away first")]
    Exists,
    #[error("cannot write the key file: {0}")]
    Unwritable(io::Error),
}

/// `keygen` is run by root, and the daemon and the tasks have users of their own.
fn remedy(error: &io::Error) -> &'static str {
    match error.kind() {
        io::ErrorKind::PermissionDenied => "; give it to this user's group, with mode 0640",
        _ => "",
    }
}

/// The lines of a key file, each with its number.
pub(super) struct Fields(Vec<(usize, String, String)>);

impl Fields {
    pub fn read(path: &Path) -> Result<Fields, Problem> {
        let metadata = fs::metadata(path).map_err(|error| match error.kind() {
            io::ErrorKind::NotFound => Problem::Missing,
            _ => Problem::Unreadable(error),
        })?;
        if !metadata.is_file() || metadata.len() > SIZE_LIMIT {
            return Err(Problem::NotAKeyFile);
        }
        let file = File::open(path).map_err(Problem::Unreadable)?;
        // Of the file that is read, which may have replaced the one that was looked at.
        let mode = file.metadata().map_err(Problem::Unreadable)?.mode() & 0o7777;
        if let Some(&(_, who)) = EXPOSURES.iter().find(|(bit, _)| mode & bit != 0) {
            return Err(Problem::Exposed { mode, who });
        }
        let mut bytes = Vec::new();
        file.take(SIZE_LIMIT).read_to_end(&mut bytes).map_err(Problem::Unreadable)?;
        let text = decode(&bytes);
        let lines =
            (1..).zip(text.lines().map(|line| line.split('#').next().unwrap_or(line).trim()));
        let field = |(number, line): (usize, &str)| {
            let (name, value) = line.split_once('=').ok_or(Problem::Malformed(number))?;
            Ok((number, name.trim().to_lowercase(), value.trim().to_owned()))
        };
        lines.filter(|(_, line)| !line.is_empty()).map(field).collect::<Result<_, _>>().map(Fields)
    }

    pub fn has(&self, name: &str) -> bool {
        self.0.iter().any(|(_, known, _)| known == name)
    }

    /// Takes out every line of that name.
    pub fn all<T>(
        &mut self,
        name: &'static str,
        expected: &'static str,
        parse: impl Fn(&str) -> Option<T>,
    ) -> Result<Vec<T>, Problem> {
        let lines = self.0.extract_if(.., |(_, known, _)| known == name);
        lines
            .map(|(line, _, value)| parse(&value).ok_or(Problem::Value { line, name, expected }))
            .collect()
    }

    /// Takes out the first line of that name. A second is left for [`Fields::finish`] to refuse.
    pub fn one<T>(
        &mut self,
        name: &'static str,
        expected: &'static str,
        parse: impl Fn(&str) -> Option<T>,
    ) -> Result<T, Problem> {
        let place =
            self.0.iter().position(|(_, known, _)| known == name).ok_or(Problem::Lacks(name))?;
        let (line, _, value) = self.0.remove(place);
        parse(&value).ok_or(Problem::Value { line, name, expected })
    }

    pub fn secret(&mut self) -> Result<Secret, Problem> {
        self.one("key", "64 hexadecimal digits", Secret::from_hex)
    }

    pub fn finish(self) -> Result<(), Problem> {
        self.0.first().map_or(Ok(()), |&(line, ..)| Err(Problem::Unknown(line)))
    }
}

pub(super) fn create(path: &Path, text: &str) -> Result<(), KeyError> {
    let failure = |error: io::Error| KeyError {
        path: path.into(),
        problem: match error.kind() {
            io::ErrorKind::AlreadyExists => Problem::Exists,
            _ => Problem::Unwritable(error),
        },
    };
    let mut file =
        OpenOptions::new().write(true).create_new(true).mode(0o600).open(path).map_err(failure)?;
    file.write_all(text.as_bytes()).and_then(|()| file.sync_all()).map_err(|error| {
        // Half a key would stand in the way of the next attempt.
        let _ = fs::remove_file(path);
        failure(error)
    })
}

/// A reader, or a power cut, finds the old file or the new. Its mode, owner and group stay, and so
/// does a symbolic link to it.
pub(super) fn replace(path: &Path, text: &str) -> Result<(), KeyError> {
    let failure = |error| KeyError { path: path.into(), problem: Problem::Unwritable(error) };
    let target = fs::canonicalize(path).map_err(failure)?;
    let old = fs::metadata(&target).map_err(failure)?;
    let draft = target.with_added_extension(format!("new-{}", std::process::id()));
    create(&draft, text)?;
    let put_in_place = || {
        let file = File::open(&draft)?;
        fchown(&file, Some(old.uid()), Some(old.gid()))?;
        file.set_permissions(old.permissions())?;
        file.sync_all()?;
        fs::rename(&draft, &target)?;
        File::open(target.with_file_name(""))?.sync_all()
    };
    put_in_place().inspect_err(|_| drop(fs::remove_file(&draft))).map_err(failure)
}
