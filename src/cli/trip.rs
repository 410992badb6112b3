//! `plantwd trip`

use std::process::ExitCode;

use serde_json::json;

use super::context::{Context, refusal, warn};
use super::failure::Outcome;
use crate::control::{Request, Response};
use crate::id::Remark;
use crate::source::escape;

#[derive(clap::Args)]
pub struct Arguments {
    /// Why, for whoever asks on any node
    #[arg(long, value_name = "TEXT")]
    reason: Option<String>,
}

pub fn run(context: &Context, arguments: Arguments) -> Outcome {
    let request = Request::Trip { reason: fit(&arguments.reason.unwrap_or_default()) };
    match context.call(&request)? {
        Response::Done => {
            let told = "tripped: the outputs go safe, and stay so until `plantwd reset`";
            context.report(&json!({ "tripped": true }), || vec![told.into()])?;
            Ok(ExitCode::SUCCESS)
        }
        other => Err(refusal(other)),
    }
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
