//! `plantwd safe`

use std::process::ExitCode;

use serde_json::json;

use super::context::{Context, refusal, warn};
use super::failure::{Failure, Outcome};
use crate::control::{self, Request, Response};
use crate::daemon::record_without_daemon;
use crate::device::gpio::Outputs;
use crate::id::Remark;
use crate::plan::Plan;
use crate::report::words;

pub fn run(context: &Context) -> Outcome {
    let plan = context.plan()?;
    let names: Vec<_> = plan.outputs.iter().map(|output| output.name).collect();
    // A running daemon holds the lines, and only a trip keeps it from driving them.
    let request = Request::Trip { reason: Remark::new("plantwd safe").unwrap_or_default() };
    let answer =
        (!names.is_empty()).then(|| control::call(&plan.node.control_socket(), &request).ok());
    let (tripped, told) = match answer {
        None => (false, "this node has no outputs".into()),
        Some(Some(Response::Done)) => {
            (true, "a daemon is running, and has tripped the plant".into())
        }
        Some(Some(other)) => return Err(refusal(other)),
        Some(None) => {
            drive_safe(&plan)?;
            (false, format!("put {} in the safe position", words::list(&names)))
        }
    };
    context.report(&json!({ "outputs": names, "tripped": tripped }), || vec![told])?;
    Ok(ExitCode::SUCCESS)
}

/// Each output is taken by itself and in its order, so that one that fails leaves no other at run.
fn drive_safe(plan: &Plan) -> Result<(), Failure> {
    let mut outputs: Vec<_> = plan.outputs.iter().collect();
    outputs.sort_by_key(|output| output.delay);
    let (began, mut held, mut failures) = (std::time::Instant::now(), Vec::new(), Vec::new());
    for output in outputs {
        std::thread::sleep(output.delay.saturating_sub(began.elapsed()));
        match Outputs::claim(std::slice::from_ref(output)) {
            Ok(line) => held.push(line),
            Err(error) => failures.push(error.to_string()),
        }
    }
    if !failures.is_empty() {
        return Err(Failure::failed(failures.join("; ")));
    }
    if let Err(error) = record_without_daemon(plan, "safe", "put the outputs safe, with no daemon")
    {
        warn(&format!("the outputs are safe, but that could not be recorded: {error}"));
    }
    Ok(())
}
