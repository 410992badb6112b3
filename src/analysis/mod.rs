//! Evidence for choosing a vote: generalised stochastic Petri nets, their solution, and plots.
//!
//! A [`Net`] comes from `watchdog` or `pnpro`. `graph` finds its markings, `classes` those that it
//! keeps returning to, and `steady` their probabilities, by `reduce` or `iterate`. Each figure is
//! right relative to its own size, however small that is, or else there is a [`Refusal`].

pub mod claims;
mod classes;
mod graph;
pub mod graphviz;
mod growth;
pub mod invariants;
mod iterate;
mod markings;
mod net;
pub mod plot;
pub mod pnpro;
mod reduce;
mod refusal;
mod steady;
#[cfg(test)]
mod tests;
pub mod watchdog;
mod wide;

pub use graph::DEFAULT_LIMIT;
pub use net::{Net, RATES, parse_number, readable};
pub use refusal::Refusal;
pub use steady::{Method, SteadyState};
