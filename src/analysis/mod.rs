//! Evidence for choosing a vote: Petri nets, their solution, and plots.

#[allow(dead_code)]
pub mod plot;
