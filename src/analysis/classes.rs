//! Finds the markings that a net returns to for ever.
//!
//! There is a single steady state if all markings lead to one closed class, in which time passes
//! and something fires. That depends on the graph alone, so no rate is too small to count.

use super::graph::Graph;
use super::net::Net;
use super::refusal::Refusal;

/// Tells for each marking whether it is in that class.
pub fn recurrent(net: &Net, graph: &Graph) -> Result<Vec<bool>, Refusal> {
    let describe = |state| net.describe(&graph.markings.get(state));
    let mut sources = vec![Vec::new(); graph.len()];
    for state in 0..graph.len() {
        graph.moves(state).for_each(|(target, _)| sources[target].push(state as u32));
    }
    let backwards = |state: usize| sources[state].iter().map(|&source| source as usize);
    // The last flood to start does so in a closed class: whatever its start leads to was still dry
    // before it, and has been reached by it.
    let closed_class_apart_from = |ends: &[usize]| {
        let mut reached = vec![false; graph.len()];
        ends.iter().for_each(|&end| _ = flood(end, &mut reached, backwards));
        (0..graph.len()).fold(None, |last, at| flood(at, &mut reached, backwards).or(last))
    };

    let tangible: Vec<_> = (0..graph.len()).filter(|&state| !graph.is_vanishing[state]).collect();
    if let Some(trapped) = closed_class_apart_from(&tangible) {
        let transition = &net.transitions[graph.firings(trapped)[0].transition as usize];
        let (marking, transition) = (describe(trapped), transition.name.clone());
        return Err(Refusal::TimelessTrap { marking, transition });
    }
    if let Some(&dead) = tangible.iter().find(|&&state| graph.firings(state).is_empty()) {
        return Err(Refusal::Deadlock { marking: describe(dead) });
    }
    let one = closed_class_apart_from(&[]).expect("there is an initial marking");
    if let Some(other) = closed_class_apart_from(&[one]) {
        return Err(Refusal::SeveralSteadyStates { one: describe(one), other: describe(other) });
    }
    let mut class = vec![false; graph.len()];
    flood(one, &mut class, |state| graph.moves(state).map(|(target, _)| target));
    Ok(class)
}

/// Marks all that `start` leads to. Gives it back, unless it was marked already.
fn flood<Neighbours: Iterator<Item = usize>>(
    start: usize,
    reached: &mut [bool],
    neighbours: impl Fn(usize) -> Neighbours,
) -> Option<usize> {
    if std::mem::replace(&mut reached[start], true) {
        return None;
    }
    let mut pending = vec![start];
    while let Some(state) = pending.pop() {
        pending.extend(neighbours(state).filter(|&it| !std::mem::replace(&mut reached[it], true)));
    }
    Some(start)
}
