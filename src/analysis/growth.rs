//! Proves a net unbounded long before it reaches the state limit.
//!
//! The proof is a run of firings that takes nothing from any place, adds to some, and can be
//! repeated for ever. With inhibitors and priorities the question is undecidable, so a net is never
//! wrongly called unbounded, but one that is may go on to the limit.

use super::markings::Markings;
use super::net::{Arc, Net, Transition};
use super::refusal::Refusal;

/// These three keep the search a small part of the work on a net that grows far and then stops.
const RECORDS_ALWAYS_TRIED: u32 = 64;
const LONGEST_RUN: usize = 4096;
const RUNS_TRIED: usize = 16;
const FIRINGS_SHOWN: usize = 12;

pub struct Growth<'a> {
    net: &'a Net,
    /// For each marking but the first, the marking and the transition that first led to it.
    origins: Vec<(u32, u32)>,
    most_in_place: Vec<u32>,
    /// How many markings have held more in some place than any before them.
    records: u32,
}

/// A transition, and the marking in which it fired.
type Step<'a> = (&'a Transition, Vec<u32>);

impl<'a> Growth<'a> {
    pub fn new(net: &'a Net) -> Growth<'a> {
        Growth { net, origins: Vec::new(), most_in_place: net.initial_marking(), records: 0 }
    }

    /// To be told of each new marking in turn.
    pub fn note(
        &mut self,
        source: u32,
        transition: u32,
        marking: &[u32],
        markings: &Markings,
    ) -> Result<(), Refusal> {
        self.origins.push((source, transition));
        if covers(&self.most_in_place, marking) {
            return Ok(());
        }
        self.most_in_place.iter_mut().zip(marking).for_each(|(most, &it)| *most = it.max(*most));
        self.records += 1;
        let is_due = self.records <= RECORDS_ALWAYS_TRIED || self.records.is_power_of_two();
        if is_due && let Some(refusal) = self.prove(marking, markings) {
            return Err(refusal);
        }
        Ok(())
    }

    pub fn past_limit(&self, limit: usize) -> Refusal {
        let places = self.net.places.iter().zip(&self.most_in_place);
        let (place, &tokens) = places.max_by_key(|it| it.1).expect("markings differ in a place");
        Refusal::TooManyMarkings { limit, place: place.name.clone(), tokens }
    }

    fn prove(&self, newest: &[u32], markings: &Markings) -> Option<Refusal> {
        let origin = |state: usize| state.checked_sub(1).map(|at| self.origins[at]);
        let origins = std::iter::successors(origin(self.origins.len()), |it| origin(it.0 as usize));
        let step = |(source, transition): (u32, u32)| {
            (&self.net.transitions[transition as usize], markings.get(source as usize))
        };
        let backwards: Vec<Step> = origins.take(LONGEST_RUN).map(step).collect();
        let starts = (0..backwards.len()).filter(|&start| covers(newest, &backwards[start].1));
        starts.take(RUNS_TRIED).find_map(|start| {
            let (run, from) = (&backwards[..=start], &backwards[start].1);
            let grows: Vec<bool> = newest.iter().zip(from).map(|(now, then)| now > then).collect();
            let place = &self.net.places[grows.iter().position(|&grows| grows)?];
            run.iter().all(|step| self.can_repeat(step, &grows)).then(|| Refusal::Unbounded {
                from: self.net.describe(from),
                firings: list(run),
                place: place.name.clone(),
            })
        })
    }

    /// Whether the step can still be taken, however many tokens the growing places gain.
    fn can_repeat(&self, (transition, marking): &Step, grows: &[bool]) -> bool {
        let stays_unmet = |arc: &Arc| !grows[arc.place] && !arc.is_met(marking);
        let stays_disabled = |rival: &Transition| {
            rival.inputs.iter().any(stays_unmet)
                || rival.inhibitors.iter().any(|arc| arc.is_met(marking))
        };
        let mut rivals =
            self.net.transitions.iter().filter(|rival| rival.priority() > transition.priority());
        transition.inhibitors.iter().all(stays_unmet) && rivals.all(stays_disabled)
    }
}

fn covers(larger: &[u32], smaller: &[u32]) -> bool {
    larger.iter().zip(smaller).all(|(larger, smaller)| larger >= smaller)
}

fn list(backwards: &[Step]) -> String {
    let names = backwards.iter().rev().map(|(transition, _)| transition.name.as_str());
    let more = (backwards.len() > FIRINGS_SHOWN).then_some("...");
    names.take(FIRINGS_SHOWN).chain(more).collect::<Vec<_>>().join(", ")
}
