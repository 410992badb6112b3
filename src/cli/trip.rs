//! `plantwd trip`

use std::path::Path;
use std::process::ExitCode;
use std::time::{Duration, Instant};

use serde_json::json;

use super::context::{Context, refusal, warn};
use super::failure::{Failure, Outcome};
use crate::control::{self, Request, Response};
use crate::id::Remark;
use crate::source::escape;
use crate::time::Pretty;

/// Enough for a slow SD card. The outputs do not wait for it.
const STORED_WITHIN: Duration = Duration::from_secs(3);
const ASK_EVERY: Duration = Duration::from_millis(5);

#[derive(clap::Args)]
pub struct Arguments {
    /// Why, for whoever asks on any node
    #[arg(long, value_name = "TEXT")]
    reason: Option<String>,
}

pub fn run(context: &Context, arguments: Arguments) -> Outcome {
    let request = Request::Trip { reason: fit(&arguments.reason.unwrap_or_default()) };
    let socket = context.control_socket()?;
    match control::call(&socket, &request).map_err(Failure::failed)? {
        Response::Done => {
            let told = "tripped: the outputs go safe, and stay so until `plantwd reset`";
            let stored = await_storing(&socket);
            context.report(&json!({ "tripped": true, "stored": stored }), || vec![told.into()])?;
            Ok(ExitCode::SUCCESS)
        }
        other => Err(refusal(other)),
    }
}

/// Tells whether the trip has become durable, and warns if not. The waiting is done here, so that
/// the daemon goes on serving others.
pub fn await_storing(socket: &Path) -> bool {
    let began = Instant::now();
    while began.elapsed() < STORED_WITHIN {
        match control::call(socket, &Request::IsStored) {
            Ok(Response::Stored(true)) => return true,
            Ok(Response::Stored(false)) => std::thread::sleep(ASK_EVERY),
            _ => break,
        }
    }
    warn(&format!(
        "the trip holds, but was not seen stored within {}, so a crash could lose it: see `plantwd status`",
        Pretty(STORED_WITHIN)
    ));
    false
}

/// No fault of its reason may keep a trip from happening.
fn fit(reason: &str) -> Remark {
    Remark::new(reason).unwrap_or_else(|_| {
        let spelt = escape(reason);
        let kept = &spelt[..spelt.floor_char_boundary(Remark::LIMIT)];
        warn(&format!(
            "a reason is one line of up to {} bytes, so this becomes: {kept}",
            Remark::LIMIT
        ));
        Remark::new(kept).unwrap_or_default()
    })
}
