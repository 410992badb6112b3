//! Files that hold a key: lines of `name = value`, which only their owner and group may read.

use std::fs::{self, File, OpenOptions};
use std::io::{self, Read, Write};
use std::os::unix::fs::{OpenOptionsExt, PermissionsExt};
use std::path::{Path, PathBuf};

use crate::source::decode;
use crate::wire::Secret;

/// Far more than the file of a task with every peer allowed.
const SIZE_LIMIT: u64 = 64 << 10;

#[derive(Debug, thiserror::Error)]
#[error("{}: {problem}", path.display())]
pub struct KeyError {
    pub path: PathBuf,
    pub problem: Problem,
}

/// No message quotes the file, since any part of it may be the key.
#[derive(Debug, thiserror::Error)]
pub enum Problem {
    #[error("there is no key file here: make one with `plantwd keygen`, and copy it to every node")]
    Missing,
    #[error("cannot read the key file: {0}")]
    Unreadable(io::Error),
    #[error("this is not a key file: make one with `plantwd keygen`")]
    NotAKeyFile,
    #[error("every user can read or change this key file: run `chmod o= FILE` on it")]
    Exposed,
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
        if metadata.permissions().mode() & 0o006 != 0 {
            return Err(Problem::Exposed);
        }
        let mut bytes = Vec::new();
        File::open(path)
            .and_then(|mut file| file.read_to_end(&mut bytes))
            .map_err(Problem::Unreadable)?;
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

pub fn read_plant_key(path: &Path) -> Result<Secret, KeyError> {
    let read = || {
        let mut fields = Fields::read(path)?;
        if fields.has("task") {
            return Err(Problem::TaskKey);
        }
        let secret = fields.secret()?;
        fields.finish().map(|()| secret)
    };
    read().map_err(|problem| KeyError { path: path.into(), problem })
}

pub fn write_plant_key(path: &Path, secret: &Secret) -> Result<(), KeyError> {
    let heading = "# The key of a plantwd plant. Copy it to every node, and keep it secret.";
    create(path, &format!("{heading}\nkey = {}\n", secret.to_hex()))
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
