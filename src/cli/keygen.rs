//! `plantwd keygen`

use std::path::PathBuf;
use std::process::ExitCode;

use serde_json::json;

use super::context::{Context, find_task, plant_key};
use super::failure::{Failure, Outcome};
use crate::client::Credentials;
use crate::client::key_file::write_plant_key;
use crate::wire::Secret;

#[derive(clap::Args)]
pub struct Arguments {
    /// Make a file that can beat for this task and do nothing else
    #[arg(long, value_name = "NAME")]
    task: Option<String>,
    /// Where to write it; an existing file is never replaced
    file: PathBuf,
}

pub fn run(context: &Context, Arguments { task, file }: Arguments) -> Outcome {
    let shown = file.display().to_string();
    let advice = match &task {
        None => {
            let mut secret = Secret([0; _]);
            getrandom::fill(&mut secret.0).map_err(Failure::failed)?;
            write_plant_key(&file, &secret).map_err(Failure::failed)?;
            format!("wrote the plant's key to {shown}: copy it to cluster.key_file on every node")
        }
        Some(name) => {
            let plan = context.plan()?;
            let task = find_task(&plan, name)?;
            let Some(cluster) = plan.cluster.as_ref().filter(|_| plan.is_replicated(task)) else {
                return Err(Failure::bad_input(format!(
                    "task {name} is watched only on its own node, where it beats through a socket and needs no key"
                )));
            };
            let credentials =
                Credentials::derive(&plan, &cluster.network, &plant_key(cluster)?, task);
            credentials.write(&file).map_err(Failure::failed)?;
            format!(
                "wrote the key of task {name} to {shown}: use it with `plantwd beat {name} --key FILE`"
            )
        }
    };
    context.report(&json!({ "file": shown, "task": task }), || vec![advice])?;
    Ok(ExitCode::SUCCESS)
}
