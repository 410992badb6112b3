//! What has been measured, and the two ways to print it.

use std::time::Duration;

use serde_json::{Value, json};

pub struct Figure {
    what: String,
    unit: &'static str,
    ours: f64,
    beside: Option<(&'static str, f64)>,
    target: Target,
}

/// For the ratio to what a figure stands beside, or else for the figure itself.
#[derive(Clone, Copy)]
pub enum Target {
    AtMost(f64),
    /// The other must be so many times ours.
    TimesLess(f64),
    None,
}

impl Figure {
    pub fn new(what: impl Into<String>, ours: f64, unit: &'static str) -> Figure {
        Figure { what: what.into(), unit, ours, beside: None, target: Target::None }
    }

    pub fn beside(self, name: &'static str, theirs: f64) -> Figure {
        Figure { beside: Some((name, theirs)), ..self }
    }

    pub fn target(self, target: Target) -> Figure {
        Figure { target, ..self }
    }

    fn ratio(&self) -> Option<f64> {
        self.beside.map(|(_, theirs)| match self.target {
            Target::TimesLess(_) => theirs / self.ours,
            Target::AtMost(_) | Target::None => self.ours / theirs,
        })
    }

    /// The target in words, and whether it holds.
    fn verdict(&self) -> Option<(String, bool)> {
        match (self.target, self.ratio()) {
            (Target::None, _) => None,
            (Target::AtMost(most), None) => Some((format!("≤ {most}"), self.ours <= most)),
            (Target::AtMost(most), Some(it)) => Some((format!("≤ {most}×"), it <= most)),
            (Target::TimesLess(least), it) => Some((format!("≥ {least}× less"), it? >= least)),
        }
    }

    fn cells(&self) -> [String; 6] {
        let amount = |value| format!("{} {}", rounded(value), self.unit).trim_end().to_owned();
        let less = if matches!(self.target, Target::TimesLess(_)) { " less" } else { "" };
        let (target, holds) = self.verdict().unzip();
        [
            self.what.clone(),
            amount(self.ours),
            self.beside.map(|(name, it)| format!("{name}: {}", amount(it))).unwrap_or_default(),
            self.ratio().map(|ratio| format!("{}×{less}", rounded(ratio))).unwrap_or_default(),
            target.unwrap_or_default(),
            holds.map_or("", |holds| if holds { "yes" } else { "NO" }).into(),
        ]
    }
}

/// To three digits, or to a whole number.
fn rounded(value: f64) -> String {
    let decimals = if value.fract() == 0.0 { 0.0 } else { 2.0 - value.abs().log10().floor() };
    format!("{value:.*}", decimals.clamp(0.0, 4.0) as usize)
}

/// As Markdown.
pub fn print_table(machine: &str, figures: &[Figure]) {
    println!("{machine}\n\n| What | plantwd | Beside | Ratio | Target | Holds |");
    println!("{}|", "|---".repeat(6));
    figures.iter().for_each(|figure| println!("| {} |", figure.cells().join(" | ")));
}

pub fn print_json(machine: &str, figures: &[Figure]) {
    let object = |figure: &Figure| {
        let ((beside, theirs), (target, holds)) = (figure.beside.unzip(), figure.verdict().unzip());
        json!({
            "what": figure.what, "unit": figure.unit, "plantwd": figure.ours, "beside": beside,
            "theirs": theirs, "ratio": figure.ratio(), "target": target, "holds": holds,
        })
    };
    let figures: Vec<Value> = figures.iter().map(object).collect();
    println!("{:#}", json!({ "machine": machine, "figures": figures }));
}

/// Times, in microseconds.
#[derive(Default)]
pub struct Samples(Vec<f64>);

impl Samples {
    pub fn add(&mut self, time: Duration) {
        self.0.push(time.as_secs_f64() * 1e6);
    }

    pub fn median(&self) -> f64 {
        self.percentile(50)
    }

    /// By the nearest rank.
    pub fn percentile(&self, percent: usize) -> f64 {
        let mut sorted = self.0.clone();
        sorted.sort_by(f64::total_cmp);
        sorted[(sorted.len() * percent).div_ceil(100) - 1]
    }

    /// Without the slowest hundredth, which the scheduler has had a hand in. Unlike a median it is
    /// finer than the clock's step.
    pub fn trimmed_mean(&self) -> f64 {
        let limit = self.percentile(99);
        let kept: Vec<_> = self.0.iter().filter(|&&sample| sample <= limit).collect();
        kept.iter().copied().sum::<f64>() / kept.len() as f64
    }
}

impl FromIterator<Duration> for Samples {
    fn from_iter<I: IntoIterator<Item = Duration>>(times: I) -> Samples {
        let mut samples = Samples::default();
        times.into_iter().for_each(|time| samples.add(time));
        samples
    }
}
