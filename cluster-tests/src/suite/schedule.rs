//! Turns a seed into an endless series of episodes: break the cluster, leave it so, heal it.
//!
//! Faults are dealt like cards, so each has come once before any comes twice.

use std::time::Duration;

use neap_suite::fault::{Fault, Place};
use rand::{
    Rng, SeedableRng,
    rngs::StdRng,
    seq::{IndexedRandom, SliceRandom},
};

pub struct Schedule {
    faults: Vec<Fault>,
    deck: Vec<Fault>,
    rng: StdRng,
}

#[derive(Clone)]
pub struct Episode {
    /// One fault, and at times a second that is laid over it.
    pub faults: Vec<Fault>,
    /// How long the cluster stays broken.
    pub hold: Duration,
    /// Picks the victims and all else that the faults choose.
    pub seed: u64,
}

impl Schedule {
    pub fn new(faults: &[Fault], seed: u64) -> Self {
        Self { faults: faults.to_vec(), deck: Vec::new(), rng: StdRng::seed_from_u64(seed) }
    }

    /// With no faults to choose from, the episode is a quiet one.
    pub fn deal(&mut self) -> Episode {
        if self.deck.is_empty() {
            self.deck = self.faults.clone();
            self.deck.shuffle(&mut self.rng);
        }
        let mut faults = Vec::from_iter(self.deck.pop());
        if faults.first().is_some_and(|fault| fault.place == Place::Last) {
            let firsts: Vec<_> =
                self.faults.iter().filter(|fault| fault.place == Place::Any).collect();
            faults.splice(..0, firsts.choose(&mut self.rng).map(|&&first| first));
        } else if !faults.is_empty() && self.rng.random_ratio(1, 3) {
            let fits = |fault: &&Fault| fault.place != Place::First && fault.name != faults[0].name;
            let seconds: Vec<_> = self.faults.iter().filter(fits).copied().collect();
            faults.extend(seconds.choose(&mut self.rng));
        }
        // From less than an election to long enough for the log to be trimmed past an absent node.
        let hold_ms = if self.rng.random_ratio(1, 5) { 4000..7000 } else { 200..2500 };
        let hold = Duration::from_millis(self.rng.random_range(hold_ms));
        Episode { faults, hold, seed: self.rng.random() }
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;
    use crate::suite::Run;

    #[test]
    fn a_seed_picks_the_schedule_and_one_deck_holds_every_fault() {
        let faults = Run::default().faults;
        let deck = |seed| {
            let mut schedule = Schedule::new(&faults, seed);
            let dealt = faults.iter().map(|_| schedule.deal());
            let names = |episode: &Episode| episode.faults.iter().map(|fault| fault.name).collect();
            dealt.map(|episode| (names(&episode), episode.seed)).collect::<Vec<(Vec<_>, _)>>()
        };
        assert_eq!(deck(1), deck(1));
        assert_ne!(deck(1), deck(2));
        assert_eq!(
            BTreeSet::from_iter(deck(1).iter().flat_map(|(names, _)| names)).len(),
            faults.len()
        );
        assert!(deck(1).iter().all(|(names, _)| names[0] != "change-members"));
    }
}
