//! How a seed's process ends. Its last line has the verdict and the trace.

use std::{collections::BTreeMap, fmt::Display, sync::OnceLock};

use parking_lot::Mutex;

use crate::{
    machine::{self, clock},
    trace,
};

/// The arguments that repeat this run.
static ARGUMENTS: OnceLock<(u64, String)> = OnceLock::new();
static COUNTS: Mutex<BTreeMap<String, u64>> = Mutex::new(BTreeMap::new());

pub fn arguments(seed: u64, faults: &[String]) -> String {
    match faults {
        [] => format!("--seed {seed}"),
        _ => format!("--seed {seed} --faults {}", faults.join(",")),
    }
}

/// From now on a panic, in the nodes or here, fails the seed.
pub fn begin(seed: u64, faults: &[String]) {
    ARGUMENTS.get_or_init(|| (seed, arguments(seed, faults)));
    std::panic::set_hook(Box::new(|panic| fail(panic)));
}

/// Adds to a figure that is printed with the verdict.
pub fn count(what: impl Into<String>, amount: u64) {
    *COUNTS.lock().entry(what.into()).or_default() += amount;
}

pub fn pass() -> ! {
    count("simulated seconds", clock::now().as_secs());
    COUNTS.lock().iter().for_each(|(what, count)| println!("{count:>9}  {what}"));
    end("passed", 0)
}

pub fn fail(why: impl Display) -> ! {
    let (_, arguments) = ARGUMENTS.get().expect("the run has begun");
    println!("at {:.3?}: {why:#}", clock::now());
    println!("to replay it, in sim/: cargo run --release -- {arguments} --log");
    end("FAILED", 1)
}

fn end(verdict: &str, code: i32) -> ! {
    let (seed, _) = ARGUMENTS.get().expect("the run has begun");
    println!("seed {seed}: {verdict} trace={:016x}", trace::hash());
    machine::exit(code)
}
