//! Reads the TOML file and lowers it to a plan.
//!
//! `syntax` parses, `document` matches tables and keys against `schema`, and one module for each
//! table reads its values. None stops at a mistake: it is noted, and only the checks that would
//! need the faulty value are left out. So every mistake is reported at once, and each only once.
//! Nothing is opened but the file itself.

mod advice;
mod cluster;
mod command;
mod context;
mod document;
mod habits;
mod hardware;
mod names;
mod node;
mod output;
mod restart;
mod schema;
mod statement;
mod syntax;
mod task;
#[cfg(test)]
mod tests;
mod value;

use std::path::Path;

use crate::plan::Plan;
use crate::rcode::Program;
use crate::source::Source;
use context::{Checked, Context};
use document::Document;

pub use node::DEFAULT_RUN_DIR;

pub use crate::source::{Problem, Report as ConfigError};

#[derive(Debug)]
pub struct Loaded {
    pub plan: Plan,
    /// What is allowed but weakens the protection, each as `file:line: sentence`.
    pub warnings: Vec<String>,
}

pub fn load(path: &Path) -> Result<Loaded, ConfigError> {
    let source = Source::read(path)?;
    // The plan's paths must mean the same in a process that has another working directory.
    let mut directory = std::path::absolute(path).map_err(|error| {
        let message = format!("cannot tell which directory the file is in: {error}");
        ConfigError::of_file(&path.display().to_string(), message, "give its absolute path")
    })?;
    directory.pop();
    parse(&source, &directory)
}

/// The `[node]` table alone, if that is in order, whatever is wrong with the rest.
pub fn node(path: &Path) -> Option<crate::plan::Node> {
    let (source, path) = (Source::read(path).ok()?, std::path::absolute(path).ok()?);
    let mut mended = String::new();
    let (root, flaws) = syntax::parse(&source, &mut mended);
    let context = Context::new(&source, path.parent()?, flaws);
    let document = Document::new(&context, &root);
    node::read(&document.node, node::id(&document.node)).ok()
}

/// The plan of a text that a test knows to be right, as if it lay in /etc/plantwd.
#[cfg(test)]
pub fn plan(text: &str) -> Plan {
    let source = Source::new("plant.toml", text.as_bytes());
    let loaded = source.and_then(|source| parse(&source, Path::new("/etc/plantwd")));
    loaded.unwrap_or_else(|error| panic!("{error}")).plan
}

fn parse(source: &Source, directory: &Path) -> Result<Loaded, ConfigError> {
    let mut mended = String::new();
    let (root, flaws) = syntax::parse(source, &mut mended);
    let context = Context::new(source, directory, flaws);
    let document = Document::new(&context, &root);
    let plan = lower(&document);
    let plan = context.conclude(plan)?;
    let warnings = advice::warnings(&plan, &document);
    let warnings = warnings.iter().map(|(at, sentence)| source.remark(*at, sentence)).collect();
    Ok(Loaded { plan, warnings })
}

fn lower(document: &Document) -> Checked<Plan> {
    let id = node::id(&document.node);
    let nodes = cluster::nodes(&document.cluster);
    let node = node::read(&document.node, id);
    let hardware = hardware::read(&document.hardware);
    let cluster = cluster::read(&document.cluster, &nodes);
    let outputs = output::read(&document.outputs);
    let tasks = task::read(document, id, &nodes);
    let has_a_part = node::check_part(document, id, &nodes, &tasks);
    let sockets_fit = node::check_sockets(document, &node, &tasks);
    has_a_part.and(sockets_fit)?;

    let mut plan = Plan {
        node: node?,
        hardware: hardware?,
        cluster: cluster?,
        tasks: Vec::new(),
        replicas: Vec::new(),
        watchdogs: Vec::new(),
        logicals: Vec::new(),
        calls: Vec::new(),
        texts: Vec::new(),
        program: Program::default(),
        outputs: outputs?,
    };
    for entry in tasks? {
        let (task, watchers) = entry?;
        plan.supervise(task, &watchers);
    }
    // People copy one file to every machine, and one with no daemon drives nothing.
    if !plan.nodes().contains(&plan.node.id) {
        plan.outputs.clear();
    }
    Ok(plan)
}
