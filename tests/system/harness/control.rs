//! Requests on the control socket, for tests that need more of them than commands could make.

use std::io::{self, BufRead, BufReader, Write};
use std::os::unix::net::UnixStream;
use std::path::Path;

use serde_json::Value;

use super::PATIENCE;

pub const CONTROL: &str = "run/control.sock";

/// Fails if there is no daemon, or it ends before it has answered.
pub fn request(socket: &Path, request: Value) -> io::Result<Value> {
    let (mut stream, mut line) = (UnixStream::connect(socket)?, String::new());
    stream.set_read_timeout(Some(PATIENCE))?;
    stream.write_all(format!("{request}\n").as_bytes())?;
    BufReader::new(stream).read_line(&mut line)?;
    Ok(serde_json::from_str(&line)?)
}
