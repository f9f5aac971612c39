//! Measures three Neap nodes against three etcd nodes: in turn, on the same disk, with the same callers.
//!
//! For each [set](sets) of data and each round, each system gets a new cluster, and is called at its leader. The keys
//! are loaded once. The writes come next, and then the reads, on the same keys.

mod etcd;
mod locks;
mod plain;
mod python;
mod round;
mod sets;
mod summary;
mod watchers;

use std::{fmt, path::PathBuf, time::Duration};

use anyhow::{Result, ensure};
use clap::{Parser, builder::PossibleValuesParser};
use neap_bench::Report;
use neap_proto::text::parse_duration;

use self::{
    round::Round,
    sets::{Case, SETS, Set, Work},
    summary::Table,
};

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

#[derive(Clone, Copy)]
struct Measured {
    operations: u64,
    seconds: f64,
    p50_us: u64,
    p99_us: u64,
    /// Of the three nodes together.
    cpu: Duration,
}

impl Measured {
    /// Has a latency for each operation.
    fn of(mut latencies_us: Vec<u64>, seconds: f64) -> Self {
        latencies_us.sort_unstable();
        let [p50_us, p99_us] = [50, 99].map(|share| latencies_us[latencies_us.len() * share / 100]);
        Self { operations: latencies_us.len() as u64, seconds, p50_us, p99_us, cpu: Duration::ZERO }
    }

    fn per_second(&self) -> f64 {
        self.operations as f64 / self.seconds
    }

    /// For one operation.
    fn cpu_us(&self) -> f64 {
        self.cpu.as_secs_f64() * 1e6 / self.operations as f64
    }
}

impl TryFrom<Report> for Measured {
    type Error = anyhow::Error;

    /// Fails unless every call succeeded.
    fn try_from(report: Report) -> Result<Self> {
        let Report { operations, seconds, p50_us, p99_us, errors, .. } = report;
        ensure!(errors == 0 && operations > 0, "calls failed: {:?}", report.first_error);
        Ok(Self { operations, seconds, p50_us, p99_us, cpu: Duration::ZERO })
    }
}

impl fmt::Display for Measured {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (Self { seconds, p50_us, p99_us, .. }, rate, cpu) =
            (self, self.per_second(), self.cpu_us());
        write!(
            f,
            "{rate:.0}/s for {seconds:.1} s, p50 {p50_us} µs, p99 {p99_us} µs, CPU {cpu:.1} µs"
        )
    }
}

/// Measures Neap against etcd, and prints the medians and their ratios.
#[derive(Parser)]
struct Args {
    /// The etcd server; `etcdctl` must be on the path
    #[arg(long, default_value = "etcd")]
    etcd: PathBuf,
    /// The interpreter for the Python rows; it must have grpcio, protobuf and aetcd
    #[arg(long, default_value = "python3")]
    python: PathBuf,
    /// Neap's engines. With +tls it runs with TLS and an access token, which the HTTP and Python rows do not use
    #[arg(long, value_delimiter = ',', default_value = "sled")]
    engines: Vec<String>,
    /// The sets of data [default: all]
    #[arg(long, value_delimiter = ',', value_parser = PossibleValuesParser::new(SETS.map(|set| set.name)))]
    sets: Vec<String>,
    /// How often the systems take turns. With 0, Neap runs once and etcd not at all, as for a profile
    #[arg(long, default_value_t = 3)]
    rounds: u8,
    /// The least time for a row. One with one caller takes a third of it, and the puts on a million keys twelve times
    #[arg(long, default_value = "5s", value_parser = parse_duration)]
    duration: Duration,
    /// Only the load, and the rows whose names contain one of these
    #[arg(long, value_delimiter = ',')]
    only: Vec<String>,
    /// Also write the figures to this file, as JSON
    #[arg(long)]
    json: Option<PathBuf>,
    /// Also draw the first set's throughput ratios in this file, as SVG
    #[arg(long)]
    chart: Option<PathBuf>,
}

impl Args {
    fn cases(&self, set: &Set) -> impl Iterator<Item = &'static Case> {
        let is_named = |case: &Case| self.only.iter().any(|part| case.name.contains(part));
        set.cases
            .iter()
            .filter(move |case| self.only.is_empty() || case.work == Work::Load || is_named(case))
    }

    /// `None` if there are no rounds of etcd.
    async fn compare(&self, set: &Set) -> Result<Option<Table>> {
        let neap = self.engines.iter().map(|engine| format!("Neap on {engine}"));
        let mut systems: Vec<_> =
            ["etcd".into()].into_iter().chain(neap).map(|name| (name, Vec::new())).collect();
        for round in 1..=self.rounds.max(1) {
            for (place, (system, rounds)) in
                systems.iter_mut().enumerate().skip((self.rounds == 0).into())
            {
                eprintln!("{}, round {round}: {system}", set.title);
                let round = match place.checked_sub(1) {
                    None => Round::of_etcd(self, set).await?,
                    Some(engine) => Round::of_neap(self, set, &self.engines[engine]).await?,
                };
                eprintln!("  peak memory: {} MiB", round.peak_memory_bytes >> 20);
                rounds.push(round);
                // What one system left unwritten must not slow the next.
                rustix::fs::sync();
            }
        }
        Ok((self.rounds > 0).then(|| Table::new(set.title, self.cases(set), &systems)))
    }
}

/// One thread makes the load, as it does in `neap bench`.
#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<()> {
    let (args, mut tables) = (Args::parse(), Vec::new());
    for set in SETS
        .iter()
        .filter(|set| args.sets.is_empty() || args.sets.iter().any(|name| name == set.name))
    {
        tables.extend(args.compare(set).await?.inspect(|table| println!("{}\n", table.markdown())));
    }
    if let Some(path) = &args.json {
        std::fs::write(path, serde_json::to_string_pretty(&tables)?)?;
    }
    if let Some((path, table)) = args.chart.as_ref().zip(tables.first()) {
        std::fs::write(path, table.chart()?)?;
    }
    Ok(())
}
