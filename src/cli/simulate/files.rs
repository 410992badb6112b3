//! Where the report goes.

use std::path::{Path, PathBuf};

use super::Answer;
use crate::cli::context::Context;
use crate::cli::failure::Failure;
use crate::cli::output::{self, STDOUT};

#[derive(clap::Args)]
#[command(next_help_heading = "Files (without FILE, to stdout in place of the report)")]
pub struct Files {
    /// Write the figures as CSV
    #[arg(long, value_name = "FILE", num_args = 0..=1, default_missing_value = STDOUT)]
    csv: Option<PathBuf>,
    /// Plot the figures as SVG
    #[arg(long, value_name = "FILE", num_args = 0..=1, default_missing_value = STDOUT)]
    svg: Option<PathBuf>,
}

impl Files {
    fn paths(&self) -> Vec<&Path> {
        self.csv.iter().chain(&self.svg).map(PathBuf::as_path).collect()
    }

    pub fn check(&self, context: &Context, inputs: &[PathBuf]) -> Result<(), Failure> {
        output::check(context, &self.paths(), inputs)
    }

    /// The report comes first, so that a file that cannot be written does not cost it.
    pub(super) fn write(&self, context: &Context, answer: &Answer) -> Result<(), Failure> {
        if !self.paths().contains(&Path::new(STDOUT)) {
            context.report(&answer.json(), || answer.lines())?;
        }
        output::write(&self.csv, &|| Ok(answer.csv()))?;
        output::write(&self.svg, &|| Ok(answer.plot().to_svg()))
    }
}
