//! A net's steady state, and what can be read from it.
//!
//! A vanishing marking is solved as if its weights were rates. That gives it a share of time which
//! it does not have, but leaves every flow right. So only tangible markings count towards a total
//! of 1, and the throughput of any transition is its intensity times these shares.

use std::collections::BTreeMap;

use serde::Serialize;

use super::classes::recurrent;
use super::graph::Graph;
use super::iterate::Balance;
use super::net::Net;
use super::reduce::{Reduction, Row};
use super::refusal::Refusal;
use super::wide::Wide;

/// Steps of elimination: a moment's worth before iteration is tried, and some seconds' worth where
/// nothing else will do.
const BRIEF_WORK: u64 = 10_000_000;
const LONG_WORK: u64 = 2_000_000_000;

pub struct SteadyState {
    graph: Graph,
    /// Zero exactly for the markings that the net leaves for good.
    shares: Vec<Wide>,
    pub method: Method,
    /// The largest difference between the flows into and out of a marking, over the flow out.
    pub residual: f64,
    /// Firings in a unit of time, for each transition.
    pub throughputs: Vec<f64>,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
#[serde(tag = "method", rename_all = "lowercase")]
pub enum Method {
    Elimination,
    /// No figure is further out than this, relative to its size.
    Iteration {
        error_bound: f64,
    },
}

impl SteadyState {
    pub fn solve(net: &Net, limit: u32) -> Result<SteadyState, Refusal> {
        SteadyState::solve_within(net, limit, [BRIEF_WORK, LONG_WORK])
    }

    /// `work` is what elimination may spend on tangible markings, before iteration and after it.
    pub(super) fn solve_within(
        net: &Net,
        limit: u32,
        work: [u64; 2],
    ) -> Result<SteadyState, Refusal> {
        let graph = Graph::explore(net, limit)?;
        let class = recurrent(net, &graph)?;
        let (mut shares, method) = shares(&graph, &class, work)?;
        let tangible = (0..graph.len()).filter(|&state| !graph.is_vanishing[state]);
        let time: Wide = tangible.map(|state| shares[state]).sum();
        shares.iter_mut().for_each(|share| *share = *share / time);

        let mut throughputs = vec![Wide::ZERO; net.transitions.len()];
        for (state, &share) in shares.iter().enumerate() {
            for firing in graph.firings(state) {
                throughputs[firing.transition as usize] += share * firing.intensity.into();
            }
        }
        let throughputs = throughputs.into_iter().map(Wide::to_float).collect();
        Ok(SteadyState { residual: residual(&graph, &shares), graph, shares, method, throughputs })
    }

    /// Every tangible marking that can be reached.
    pub fn markings(&self) -> impl Iterator<Item = Vec<u32>> {
        self.tangible().map(|state| self.graph.markings.get(state))
    }

    /// Every marking in which the transition can fire.
    pub fn markings_firing(&self, transition: usize) -> impl Iterator<Item = Vec<u32>> {
        let fires = move |&state: &usize| {
            self.graph.firings(state).iter().any(|it| it.transition as usize == transition)
        };
        (0..self.graph.len()).filter(fires).map(|state| self.graph.markings.get(state))
    }

    pub fn tangible_count(&self) -> usize {
        self.tangible().count()
    }

    pub fn vanishing_count(&self) -> usize {
        self.graph.len() - self.tangible_count()
    }

    /// How many tangible markings the net leaves for good.
    pub fn transient_count(&self) -> usize {
        self.tangible().filter(|&state| self.shares[state] == Wide::ZERO).count()
    }

    pub fn probability(&self, holds: &dyn Fn(&[u32]) -> bool) -> f64 {
        let states = self.tangible().filter(|&state| holds(&self.graph.markings.get(state)));
        states.map(|state| self.shares[state]).sum::<Wide>().to_float().min(1.0)
    }

    /// For each place, the counts of tokens that it holds in tangible markings, in order, each
    /// with its probability.
    pub fn distributions(&self) -> Vec<Vec<(u32, f64)>> {
        let mut places = vec![BTreeMap::new(); self.graph.markings.get(0).len()];
        for (state, marking) in self.tangible().zip(self.markings()) {
            for (place, tokens) in places.iter_mut().zip(marking) {
                *place.entry(tokens).or_insert(Wide::ZERO) += self.shares[state];
            }
        }
        let as_float = |(tokens, share): (u32, Wide)| (tokens, share.to_float().min(1.0));
        places.into_iter().map(|place| place.into_iter().map(as_float).collect()).collect()
    }

    fn tangible(&self) -> impl Iterator<Item = usize> {
        (0..self.graph.len()).filter(|&state| !self.graph.is_vanishing[state])
    }
}

/// In any scale.
fn shares(
    graph: &Graph,
    class: &[bool],
    [brief, long]: [u64; 2],
) -> Result<(Vec<Wide>, Method), Refusal> {
    let row = |state: usize| -> Row {
        let moves = graph.moves(state).filter(|_| class[state]);
        moves.map(|(target, intensity)| (target as u32, intensity.into())).collect()
    };
    let mut chain = Reduction::new((0..graph.len()).map(row).collect());
    if !chain.remove(&|state| graph.is_vanishing[state], LONG_WORK) {
        let markings = graph.is_vanishing.iter().filter(|&&it| it).count();
        return Err(Refusal::Entangled { markings });
    }
    // Taken now, since an elimination that is broken off leaves the chain denser.
    let balance = Balance::new(chain.rows());
    let last_one_left = || (vec![Wide::ONE; graph.len()], Method::Elimination);
    let iterated = |(shares, error_bound)| (shares, Method::Iteration { error_bound });
    let (mut shares, method) = (chain.remove(&|_| true, brief).then(last_one_left))
        .or_else(|| balance.solve().map(iterated))
        .or_else(|| chain.remove(&|_| true, long).then(last_one_left))
        .ok_or(Refusal::Inaccurate { markings: graph.len() })?;
    chain.restore(&mut shares);
    shares.iter_mut().zip(class).filter(|it| !it.1).for_each(|(share, _)| *share = Wide::ZERO);
    Ok((shares, method))
}

/// From the graph itself, so that it checks the removal of vanishing markings too.
fn residual(graph: &Graph, shares: &[Wide]) -> f64 {
    let (mut entering, mut leaving) =
        (vec![Wide::ZERO; graph.len()], vec![Wide::ZERO; graph.len()]);
    for (state, &share) in shares.iter().enumerate() {
        for (target, intensity) in graph.moves(state) {
            let flow = share * intensity.into();
            entering[target] += flow;
            leaving[state] += flow;
        }
    }
    let flows = entering.into_iter().zip(leaving).filter(|&(_, leaving)| leaving != Wide::ZERO);
    flows
        .map(|(entering, leaving)| ((entering / leaving).to_float() - 1.0).abs())
        .fold(0.0, f64::max)
}
