//! `plantwd reset`

use std::process::ExitCode;

use serde_json::json;

use super::context::{Context, refusal};
use super::failure::Outcome;
use crate::control::{Request, Response};
use crate::report::words;

#[derive(clap::Args)]
pub struct Arguments {
    /// Let this node start without hearing a majority, which might know of a trip that it does not
    #[arg(long)]
    alone: bool,
}

pub fn run(context: &Context, Arguments { alone }: Arguments) -> Outcome {
    let (plant, nodes) = match context.call(&Request::Reset { alone })? {
        Response::Reset { plant, nodes } => (plant, nodes),
        other => return Err(refusal(other)),
    };
    context.report(&json!({ "plant": plant, "nodes": nodes, "alone": alone }), || {
        let own = (!nodes.is_empty()).then(|| words::nodes(nodes.iter().copied()));
        let cleared = words::list(plant.then(|| "the plant".to_owned()).into_iter().chain(own));
        vec![match cleared.as_str() {
            "" if alone => "nothing was latched; this node may start with no majority".into(),
            "" => "nothing was latched; this node's budgets are full again".into(),
            _ => format!("{cleared}: reset. The outputs go to run once the tasks are heard"),
        }]
    })?;
    Ok(ExitCode::SUCCESS)
}
