//! `plantwd trip`

use std::process::ExitCode;

use serde_json::json;

use super::context::{Context, refusal};
use super::failure::Outcome;
use crate::control::{Request, Response};
use crate::id::Remark;

#[derive(clap::Args)]
pub struct Arguments {
    /// Why, for whoever asks on any node
    #[arg(long, value_name = "TEXT", value_parser = Remark::new)]
    reason: Option<Remark>,
}

pub fn run(context: &Context, arguments: Arguments) -> Outcome {
    let request = Request::Trip { reason: arguments.reason.unwrap_or_default() };
    match context.call(&request)? {
        Response::Done => {
            let told = "tripped: the outputs go safe, and stay so until `plantwd reset`";
            context.report(&json!({ "tripped": true }), || vec![told.into()])?;
            Ok(ExitCode::SUCCESS)
        }
        other => Err(refusal(other)),
    }
}
