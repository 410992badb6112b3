//! Why an output cannot be had, and what to do about it.

use std::path::PathBuf;

use nix::errno::Errno;

use super::kernel::CONSUMER;
use crate::device::trace::TraceError;
use crate::id::Name;

#[derive(Debug, thiserror::Error)]
#[error("output \"{output}\": {problem}")]
pub struct GpioError {
    output: Name,
    problem: Box<Problem>,
}

impl GpioError {
    pub(super) fn new(output: Name, problem: Problem) -> GpioError {
        GpioError { output, problem: Box::new(problem) }
    }
}

#[derive(Debug, thiserror::Error)]
pub(super) enum Problem {
    #[error(
        "there is no GPIO chip {wanted:?}: load its driver, or correct `chip` \
         (chips found: {present})"
    )]
    NoChip { wanted: String, present: String },
    #[error("{path} is not a GPIO chip: correct `chip` (chips found: {present})")]
    NotAChip { path: PathBuf, present: String },
    #[error("several GPIO chips are labelled {label:?}: set `chip` to one of {paths}")]
    AmbiguousChip { label: String, paths: String },
    #[error("{path} cannot be used: {}; {}", errno.desc(), remedy(*errno))]
    Unusable { path: PathBuf, errno: Errno },
    #[error("{chip} has {count} lines, numbered from 0, and no line {offset}: correct `line`")]
    NoOffset { chip: String, offset: u32, count: usize },
    #[error(
        "{chip} has no line named {name:?}: correct `line`, or give an offset \
         (names found: {present})"
    )]
    NoName { chip: String, name: String, present: String },
    #[error("several lines of {chip} are named {name:?}: set `line` to one of {offsets}")]
    AmbiguousLine { chip: String, name: String, offsets: String },
    #[error("{line} is already output \"{other}\": give each output a line of its own")]
    Shared { line: String, other: Name },
    #[error("{line} is in use by {consumer:?}: {}", to_free(consumer))]
    Busy { line: String, consumer: String },
    #[error(transparent)]
    Trace(#[from] TraceError),
}

fn to_free(consumer: &str) -> &'static str {
    if consumer == CONSUMER {
        "a daemon still holds it; stop that first, with SIGKILL if it does not answer"
    } else {
        "stop that program or driver, or choose another line"
    }
}

fn remedy(errno: Errno) -> &'static str {
    match errno {
        Errno::EACCES | Errno::EPERM => "run as root, or as a member of the device's group",
        Errno::EBUSY => "something else has just taken one of the lines: stop it",
        Errno::EINVAL | Errno::ENOTTY => {
            "plantwd needs Linux 5.10 or later, and lines that can be outputs"
        }
        _ => "see the kernel's log (dmesg) for the driver's reason",
    }
}
