//! `plantwd run`

use std::process::ExitCode;

use super::context::{Context, plant_key};
use super::failure::{Failure, Outcome};
use crate::config::{self, Loaded};
use crate::daemon::Daemon;

pub fn run(context: &Context) -> Outcome {
    let Loaded { plan, warnings } = config::load(&context.config)?;
    if !plan.nodes().contains(&plan.node.id) {
        return Err(Failure::bad_input(format!(
            "node {} is not in cluster.nodes, so it runs tasks and no daemon: correct node.id or cluster.nodes",
            plan.node.id
        )));
    }
    let secret = plan.cluster.as_ref().map(plant_key).transpose()?;
    let daemon = Daemon::start(plan, secret).map_err(Failure::failed)?;
    warnings.iter().for_each(|warning| log::warn!("{warning}"));
    daemon.run().map_err(Failure::failed)?;
    Ok(ExitCode::SUCCESS)
}
