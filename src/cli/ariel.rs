//! `plantwd ariel`: the language's tools.

use std::path::{Path, PathBuf};
use std::process::ExitCode;

use clap::Subcommand;
use serde::Serialize;

use super::context::Context;
use super::failure::Outcome;
use super::{ariel_dump, ariel_test};
use crate::config::{self, Loaded};
use crate::id::NodeId;
use crate::report::words;

#[derive(clap::Args)]
pub struct Arguments {
    #[command(subcommand)]
    tool: Tool,
}

#[derive(Subcommand)]
enum Tool {
    /// Compile a program, which needs no configuration
    Check {
        /// The program, or a configuration whose name ends in .toml
        file: PathBuf,
    },
    /// List the Ariel and the r-code that a program or a configuration amounts to
    Dump(ariel_dump::Arguments),
    /// Run a program or a configuration against scenarios, on a simulated plant
    Test(ariel_test::Arguments),
}

#[derive(Serialize)]
struct Summary {
    /// Those that must run a daemon.
    nodes: Vec<NodeId>,
    tasks: usize,
    watchdogs: usize,
    rules: usize,
    warnings: Vec<String>,
}

pub fn run(context: &Context, Arguments { tool }: Arguments) -> Outcome {
    match tool {
        Tool::Check { file } => check(context, &file),
        Tool::Dump(arguments) => ariel_dump::run(context, arguments),
        Tool::Test(arguments) => ariel_test::run(context, arguments),
    }
}

pub fn is_toml(file: &Path) -> bool {
    file.extension().is_some_and(|ending| ending.eq_ignore_ascii_case("toml"))
}

fn check(context: &Context, file: &Path) -> Outcome {
    let Loaded { plan, warnings, .. } =
        if is_toml(file) { config::load(file)? } else { config::load_alone(file, None)? };
    let assumed = plan.tasks.iter().filter(|task| task.then.is_some() && !is_toml(file)).count();
    let summary = Summary {
        nodes: plan.nodes().to_vec(),
        tasks: plan.tasks.iter().filter(|task| !task.mailbox).count(),
        watchdogs: plan.watchdogs.len(),
        // Those that stand in for a configuration's are not the program's.
        rules: plan.program.rules().len() - assumed,
        warnings,
    };
    context.report(&summary, || summary.lines())?;
    Ok(ExitCode::SUCCESS)
}

impl Summary {
    fn lines(&self) -> Vec<String> {
        let count = |number: usize, noun| words::count(number as u64, noun);
        let verdict = format!(
            "The program is valid: {}, {} and {} for {}, with {}.",
            count(self.tasks, "task"),
            count(self.watchdogs, "watchdog"),
            count(self.rules, "rule"),
            words::nodes(self.nodes.clone()),
            count(self.warnings.len(), "warning"),
        );
        let warnings = self.warnings.iter().map(|warning| format!("warning: {warning}"));
        warnings.chain([verdict]).collect()
    }
}
