//! What one seed does. Each turns on its own few workloads and faults, as in swarm testing: a fault that is always
//! on would keep some states from ever being reached.

use std::time::Duration;

use neap_suite::{
    BULK, WORKLOADS, Workload,
    fault::{Backend, Fault},
};
use rand::{
    Rng, SeedableRng,
    rngs::StdRng,
    seq::{IndexedRandom, SliceRandom},
};

use crate::backend::Simulated;

pub struct Plan {
    pub settings: Settings,
    pub workloads: Vec<Workload>,
    pub faults: Vec<Fault>,
}

#[derive(Clone, Copy, Debug)]
pub struct Settings {
    pub nodes: u64,
    pub episodes: u32,
    /// The most faults that overlap in an episode.
    pub overlap: usize,
    /// Transactions begun each second, at most.
    pub rate: u32,
    pub latency: Duration,
    pub sync_time: Duration,
    pub history: Duration,
    pub log_retain_bytes: u64,
    pub cache_bytes: u64,
    pub needs_token: bool,
    /// Whether nodes crash while the cluster forms.
    pub rough_start: bool,
    /// Whether locks and leases are held and lost all along, through both APIs.
    pub locks: bool,
    pub etcd_watches: bool,
    pub building_blocks: bool,
}

impl Plan {
    /// `only` names the faults to use, or is empty.
    pub fn new(seed: u64, only: &[String]) -> Self {
        let rng = &mut StdRng::seed_from_u64(seed);
        let mut settings = Settings {
            nodes: pick(rng, [3, 3, 5]),
            episodes: 12,
            overlap: pick(rng, [1, 3, 4, 5]),
            rate: pick(rng, [20, 50, 50, 150]),
            latency: Duration::from_millis(pick(rng, [0, 2, 10])),
            sync_time: Duration::from_millis(pick(rng, [1, 4, 20])),
            history: Duration::from_secs(pick(rng, [5, 5, 60])),
            log_retain_bytes: pick(rng, [1 << 10, 4 << 10, 16 << 10, 1 << 20]),
            cache_bytes: pick(rng, [4 << 20, 64 << 20]),
            needs_token: rng.random_ratio(1, 4),
            rough_start: rng.random_ratio(1, 4),
            locks: rng.random_ratio(1, 3),
            etcd_watches: rng.random(),
            building_blocks: seed.is_multiple_of(3),
        };
        // The claims hold no transaction open, and the verdict needs some that do.
        let (mut workloads, all) = (some_of(rng, WORKLOADS, 2, 4), Simulated::faults());
        let faults: Vec<_> = match only {
            [] => some_of(rng, &Vec::from_iter(all), 2, 10),
            _ => all.filter(|fault| only.iter().any(|name| name == fault.name)).collect(),
        };
        if rng.random_ratio(1, 5) {
            workloads.push(BULK);
        }
        // Most of what a leader decides by itself is about leases.
        settings.locks |= faults.iter().any(|fault| fault.name == "lead-comes-back");
        Self { settings, workloads, faults }
    }
}

fn pick<T: Copy, const N: usize>(rng: &mut StdRng, choices: [T; N]) -> T {
    *choices.choose(rng).expect("there are choices")
}

fn some_of<T: Copy>(rng: &mut StdRng, all: &[T], least: usize, most: usize) -> Vec<T> {
    let mut chosen = all.to_vec();
    chosen.shuffle(rng);
    chosen.truncate(rng.random_range(least..=most));
    chosen
}
