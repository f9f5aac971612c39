//! Runs many seeds, each in a process of its own, and adds up their figures.

use std::{
    collections::BTreeMap,
    io,
    ops::Range,
    process::{ExitCode, Output},
    time::{Duration, Instant},
};

use futures::{StreamExt, stream};
use tokio::process::Command;

use crate::verdict;

/// A seed takes seconds. One that takes this long has a task that never lets time pass.
const SEED_TIMEOUT: Duration = Duration::from_secs(300);

#[tokio::main(flavor = "current_thread")]
pub async fn run(seeds: Range<u64>, jobs: usize, keep_going: bool, faults: &[String]) -> ExitCode {
    let (began, mut totals) = (Instant::now(), BTreeMap::<String, u64>::new());
    let (mut passed, mut failed, mut trace) = (0, Vec::new(), 0);
    let mut ended = stream::iter(seeds)
        .map(async |seed| (seed, run_one(verdict::arguments(seed, faults)).await))
        .buffer_unordered(jobs);
    while let Some((seed, output)) = ended.next().await {
        let text = match output {
            Ok(output) if output.status.success() => {
                String::from_utf8_lossy(&output.stdout).into_owned()
            }
            failure => {
                report(seed, faults, failure);
                failed.push(seed);
                if keep_going {
                    continue;
                }
                break;
            }
        };
        passed += 1;
        for (count, what) in text.lines().filter_map(|line| line.trim_start().split_once("  ")) {
            *totals.entry(what.into()).or_default() += count.parse().unwrap_or(0);
        }
        let last = text.lines().last().unwrap_or_default();
        // The seeds end in any order.
        trace ^= xxhash_rust::xxh3::xxh3_64(last.as_bytes());
        println!("{last}");
    }
    totals.iter().for_each(|(what, count)| println!("{count:>9}  {what}"));
    let seconds = began.elapsed().as_secs();
    if failed.is_empty() {
        println!("{passed} seeds in {seconds} s: passed trace={trace:016x}");
        return ExitCode::SUCCESS;
    }
    println!("{passed} seeds passed in {seconds} s, and these FAILED: {failed:?}");
    ExitCode::FAILURE
}

async fn run_one(arguments: String) -> io::Result<Output> {
    let mut command = Command::new(std::env::current_exe()?);
    tokio::time::timeout(
        SEED_TIMEOUT,
        command.args(arguments.split(' ')).kill_on_drop(true).output(),
    )
    .await?
}

fn report(seed: u64, faults: &[String], failure: io::Result<Output>) {
    let why = match failure {
        Ok(output) if output.status.code() == Some(1) => {
            return print!("{}", String::from_utf8_lossy(&output.stdout));
        }
        Ok(output) => format!("{}{}", String::from_utf8_lossy(&output.stderr), output.status),
        Err(error) => error.to_string(),
    };
    let arguments = verdict::arguments(seed, faults);
    println!("{why}\nto replay it, in sim/: cargo run --release -- {arguments} --log");
    println!("seed {seed}: FAILED");
}
