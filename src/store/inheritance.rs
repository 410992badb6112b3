//! Passing a store on to the next daemon, with no moment at which its places are not locked.

use std::fs::File;
use std::path::Path;
use std::sync::Weak;

use super::place::Place;
use super::survey::{Sight, Survey};
use super::{Store, StoreError};
use crate::plan::StatePlace;

impl Store {
    /// The open file of each place that works.
    pub fn lend(&self) -> Vec<Weak<File>> {
        self.places.iter().map(Place::lend).collect()
    }

    /// Takes what another daemon has lent, and touches nothing before [`Store::resume`].
    pub fn inherit(
        places: &[StatePlace],
        mut files: impl Iterator<Item = Option<File>>,
        spare_dir: &Path,
    ) -> Result<Store, StoreError> {
        let places = places.iter().map(|place| Place::inherit(place, files.next().flatten()));
        Ok(Store::of(places.collect::<Result<_, _>>()?, spare_dir, Survey::of(&[])))
    }

    /// For when that daemon has made its last commit. What fails here is tried again as any place is.
    pub fn resume(&mut self) {
        let count = self.places.len();
        let claim = |index: usize| {
            let claimed = self.places[index].was_read.then(|| self.reclaim(index)).flatten();
            claimed.map_or((None, Sight::Unreadable), |(claim, sight)| (Some(claim), sight))
        };
        let (claims, sights): (Vec<_>, Vec<_>) = (0..count).map(claim).unzip();
        self.ring = Survey::of(&sights).ring;
        for ((place, claim), sight) in self.places.iter_mut().zip(claims).zip(&sights) {
            if let Some(Err(problem)) = claim.map(|it| place.join(it, sight, &self.ring, None)) {
                place.fail(problem);
            }
        }
    }
}
