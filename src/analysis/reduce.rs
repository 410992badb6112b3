//! Takes states out of a Markov chain one by one, and sends what entered each on to where it led.
//!
//! This is the elimination of Grassmann, Taksar and Heyman, kept sparse. It never subtracts, so
//! each probability keeps its relative accuracy however far apart the rates are, which a general
//! LU factorisation does not. A loop among the states taken out needs no care: it ends as a move
//! from a state to itself, and that is dropped.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use super::wide::Wide;

/// What elimination may add to the chain: about half a gigabyte.
const MOST_NEW_MOVES: usize = 10_000_000;

/// The states at the other end of one state's moves, in order and each once, with the rates.
pub type Row = Vec<(u32, Wide)>;

/// The states that have moves form one closed class.
pub struct Reduction {
    rows: Vec<Row>,
    /// May still name states that were taken out.
    sources: Vec<Vec<u32>>,
    live_sources: Vec<u32>,
    new_moves: usize,
    /// Each state taken out, and its probability as a weighted sum of those that were left.
    removed: Vec<(u32, Row)>,
}

impl Reduction {
    /// No row names its own state, but it may be in any order and name another twice.
    pub fn new(mut rows: Vec<Row>) -> Reduction {
        let mut sources = vec![Vec::new(); rows.len()];
        for (state, row) in (0..).zip(&mut rows) {
            row.sort_by_key(|&(target, _)| target);
            let parallel = row.chunk_by(|one, other| one.0 == other.0);
            *row = parallel.map(|moves| (moves[0].0, total(moves))).collect();
            row.shrink_to_fit();
            row.iter().for_each(|&(target, _)| sources[target as usize].push(state));
        }
        let live_sources = sources.iter().map(|sources| sources.len() as u32).collect();
        Reduction { rows, sources, live_sources, new_moves: 0, removed: Vec::new() }
    }

    /// Empty for a state that was taken out, and for the last one left.
    pub fn rows(&self) -> &[Row] {
        &self.rows
    }

    /// Takes out the chosen states, cheapest first, short of the chain's last. Tells whether that
    /// was done within so many steps of work; if not, it can be called again.
    pub fn remove(&mut self, is_chosen: &dyn Fn(usize) -> bool, mut work: u64) -> bool {
        let chosen = (0..self.rows.len()).filter(|&state| is_chosen(state));
        let mut queue: BinaryHeap<_> = chosen.map(|it| Reverse((self.cost(it), it))).collect();
        while let Some(Reverse((queued_cost, state))) = queue.pop() {
            match self.cost(state) {
                0 => {}
                cost if cost > queued_cost => queue.push(Reverse((cost, state))),
                cost if cost > work || self.new_moves > MOST_NEW_MOVES => return false,
                _ => work = work.saturating_sub(self.remove_one(state)),
            }
        }
        true
    }

    /// Markowitz's: the most moves that taking it out can add.
    fn cost(&self, state: usize) -> u64 {
        u64::from(self.live_sources[state]) * self.rows[state].len() as u64
    }

    /// Gives the work that it took.
    fn remove_one(&mut self, state: usize) -> u64 {
        let onward = std::mem::take(&mut self.rows[state]);
        let leaving = total(&onward);
        onward.iter().for_each(|&(target, _)| self.live_sources[target as usize] -= 1);
        let (mut shares, mut work) = (Vec::new(), 0);
        for source in std::mem::take(&mut self.sources[state]) {
            let row = &mut self.rows[source as usize];
            let Ok(at) = row.binary_search_by_key(&state, |it| it.0 as usize) else { continue };
            let share = row.remove(at).1 / leaving;
            work += (row.len() + onward.len()) as u64;
            self.redirect(source, share, &onward);
            shares.push((source, share));
        }
        self.removed.push((state as u32, shares));
        work
    }

    fn redirect(&mut self, source: u32, share: Wide, onward: &Row) {
        let row = &mut self.rows[source as usize];
        let (known, mut at) = (row.len(), 0);
        for &(target, rate) in onward.iter().filter(|it| it.0 != source) {
            while at < known && row[at].0 < target {
                at += 1;
            }
            if at < known && row[at].0 == target {
                row[at].1 += share * rate;
            } else {
                row.push((target, share * rate));
                self.sources[target as usize].push(source);
                self.live_sources[target as usize] += 1;
            }
        }
        if row.len() > known {
            self.new_moves += row.len() - known;
            row.sort_by_key(|&(target, _)| target);
        }
    }

    /// Given the probabilities of the states that are left, in any scale, fills in the others'.
    pub fn restore(&self, probabilities: &mut [Wide]) {
        for (state, shares) in self.removed.iter().rev() {
            let terms =
                shares.iter().map(|&(source, share)| probabilities[source as usize] * share);
            probabilities[*state as usize] = terms.sum();
        }
    }
}

pub fn total(moves: &[(u32, Wide)]) -> Wide {
    moves.iter().map(|&(_, rate)| rate).sum()
}
