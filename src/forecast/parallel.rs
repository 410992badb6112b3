//! Spreads pieces of work over threads, and gives the results in the order of the pieces.

use std::sync::Mutex;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::thread;

pub struct Workers<'a> {
    pub threads: usize,
    /// Is told what is being done, and how many pieces of how many are finished.
    pub progress: &'a (dyn Fn(&str, usize, usize) + Sync),
}

impl Workers<'_> {
    pub fn map<Piece: Sync, Done: Send>(
        &self,
        what: &str,
        pieces: &[Piece],
        work: impl Fn(&Piece) -> Done + Sync,
    ) -> Vec<Done> {
        const UNPOISONED: &str = "no worker panics while it holds the lock";
        let (next, results) = (AtomicUsize::new(0), Mutex::new(Vec::new()));
        let worker = || {
            while let place = next.fetch_add(1, Relaxed)
                && let Some(piece) = pieces.get(place)
            {
                let done = work(piece);
                let mut results = results.lock().expect(UNPOISONED);
                results.push((place, done));
                (self.progress)(what, results.len(), pieces.len());
            }
        };
        (self.progress)(what, 0, pieces.len());
        thread::scope(|scope| {
            for _ in 1..self.threads.min(pieces.len()) {
                // A thread that the system refuses leaves its share to the others.
                let _ = thread::Builder::new().spawn_scoped(scope, worker);
            }
            worker();
        });
        let mut ordered: Vec<_> = pieces.iter().map(|_| None).collect();
        for (place, done) in results.into_inner().expect(UNPOISONED) {
            ordered[place] = Some(done);
        }
        ordered.into_iter().flatten().collect()
    }
}
