//! Measures three Neap nodes against three etcd nodes: in turn, on the same disk, with the same callers.
//!
//! For each number of keys and each round, each system gets a new cluster with its default settings, and is
//! called at its leader. The keys are loaded once. The writes come next, and then the reads, on the same keys.
//! Last, separate clients contend for one key and for one lock.

mod etcd;
mod locks;
mod summary;
mod unary;

use std::{path::PathBuf, time::Duration};

use anyhow::{Result, ensure};
use clap::Parser;
use futures::future::try_join_all;
use neap_bench::{
    Keys, Report, Target,
    Workload::{self, Counter, Get, Put, Scan, Transfer},
};
use neap_client::Client;
use neap_cluster_tests::{Cluster, Credentials, Etcd};
use neap_proto::text::parse_duration;

use self::{
    locks::Locks,
    summary::{Figure, Figures, Row},
    unary::Unary,
};

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

const CONNECTIONS: usize = 4;
const VALUE_BYTES: usize = 256;
const LOAD_BATCH_KEYS: usize = 100;
const LOAD_CALLERS: usize = 16;
const LOAD: &str = "bulk load in batches of 100";

#[derive(Clone, Copy)]
struct Case {
    name: &'static str,
    workload: Workload,
    callers: usize,
    /// Whether Neap is called through plain generated stubs, as etcd always is.
    unary: bool,
    per_second: Option<u32>,
}

const fn case(name: &'static str, workload: Workload, callers: usize) -> Case {
    Case { name, workload, callers, unary: false, per_second: None }
}

/// Transfers come before puts, which would hide whether they had kept the total.
const CASES: [Case; 10] = [
    case("transfer, one caller", Transfer, 1),
    case("transfer, 256 callers", Transfer, 256),
    case("put, one caller", Put, 1),
    case("put, 256 callers", Put, 256),
    Case { unary: true, ..case("put through plain stubs", Put, 256) },
    Case { per_second: Some(2000), ..case("put at a fixed 2,000 a second", Put, 256) },
    case("get, 256 callers", Get, 256),
    Case { unary: true, ..case("get through plain stubs", Get, 256) },
    case("scan of 100 keys, 64 callers", Scan, 64),
    case("get, one caller", Get, 1),
];

/// Each of its callers is a client with a connection of its own.
#[derive(Clone, Copy)]
struct Contest {
    name: &'static str,
    clients: usize,
    /// Whether they take a lock, or else add one to a key in a transaction.
    lock: bool,
}

const MOST_CLIENTS: usize = 64;
const CONTESTS: [Contest; 3] = [
    Contest { name: "one key, one client", clients: 1, lock: false },
    Contest { name: "one key, 64 clients", clients: MOST_CLIENTS, lock: false },
    Contest { name: "one lock, 16 clients", clients: 16, lock: true },
];

#[derive(Clone, Copy, Debug)]
struct Measured {
    ops_per_second: f64,
    p50_us: u64,
    p99_us: u64,
}

/// Fails unless every call succeeded.
fn measured(name: &str, report: &Report) -> Result<Measured> {
    eprintln!("  {name}: {}", serde_json::to_string(report)?);
    ensure!(report.errors == 0 && report.operations > 0, "calls failed: {:?}", report.first_error);
    let Report { ops_per_second, p50_us, p99_us, .. } = *report;
    Ok(Measured { ops_per_second, p50_us, p99_us })
}

/// What one system did in one round: the load, each case, and each contest.
struct Round {
    reports: Vec<Measured>,
    peak_memory_bytes: u64,
}

/// Measures Neap against etcd, and prints the median ratios.
#[derive(Parser)]
struct Args {
    /// The etcd server; `etcdctl` must be on the path
    #[arg(long, default_value = "etcd")]
    etcd: PathBuf,
    /// Neap's engines. With +tls it runs with TLS and an access token, and with +etcd it is called through etcd's API
    #[arg(long, value_delimiter = ',', default_value = "sled,fjall")]
    engines: Vec<String>,
    /// The numbers of keys
    #[arg(long, value_delimiter = ',', default_value = "1000000,10000")]
    keys: Vec<usize>,
    #[arg(long, default_value_t = 3, value_parser = clap::value_parser!(u8).range(1..))]
    rounds: u8,
    /// How long each workload runs in each round; a row with one caller takes a third of it
    #[arg(long, default_value = "6s", value_parser = parse_duration)]
    duration: Duration,
    /// Only the rows whose names contain this
    #[arg(long, default_value = "")]
    only: String,
    /// Also write the figures to this file, as JSON
    #[arg(long)]
    json: Option<PathBuf>,
    /// Also draw the throughput ratios in this file, as SVG
    #[arg(long)]
    chart: Option<PathBuf>,
}

impl Args {
    fn cases(&self) -> impl Iterator<Item = Case> {
        CASES.into_iter().filter(|case| case.name.contains(&self.only))
    }

    fn contests(&self) -> impl Iterator<Item = Contest> {
        CONTESTS.into_iter().filter(|contest| contest.name.contains(&self.only))
    }

    /// Loads the keys and runs every case and contest. `stubs` are for the unary cases.
    async fn run<T: Target + Locks>(
        &self,
        keys: usize,
        connect: impl AsyncFn() -> Result<T>,
        stubs: impl Fn(&[T]) -> Option<Vec<Unary>>,
    ) -> Result<Vec<Measured>> {
        let usual = &try_join_all((0..CONNECTIONS).map(|_| connect())).await?[..];
        let (keys, stubs) = (Keys::new(keys, VALUE_BYTES)?, stubs(usual));
        let load = keys.load(usual, LOAD_BATCH_KEYS, LOAD_CALLERS).await?;
        let mut reports = vec![measured(LOAD, &load)?];
        let mut cases = self.cases().peekable();
        while let Some(Case { name, workload, callers, unary, per_second }) = cases.next() {
            let duration = if callers == 1 { self.duration / 3 } else { self.duration };
            let report = match &stubs {
                Some(stubs) if unary => {
                    keys.measure(stubs, workload, callers, duration, per_second).await?
                }
                // All of etcd's calls are unary, so the case before has measured this.
                None if unary && self.only.is_empty() => {
                    reports.extend(reports.last().copied());
                    continue;
                }
                _ => keys.measure(usual, workload, callers, duration, per_second).await?,
            };
            reports.push(measured(name, &report)?);
            if workload == Transfer && cases.peek().is_none_or(|next| next.workload != Transfer) {
                ensure!(keys.sum(&usual[0]).await? == 0, "transfers changed the total");
            }
        }
        let mut total = keys.sum(&usual[0]).await?;
        for Contest { name, clients, lock } in self.contests() {
            let clients = try_join_all((0..clients).map(|_| connect())).await?;
            if lock {
                reports.push(locks::measure(&clients, self.duration).await?);
                eprintln!("  {name}: {:?}", reports[reports.len() - 1]);
            } else {
                let report =
                    keys.measure(&clients, Counter, clients.len(), self.duration, None).await?;
                reports.push(measured(name, &report)?);
                total += report.operations as i64;
            }
        }
        ensure!(keys.sum(&usual[0]).await? == total, "an update was lost or repeated");
        Ok(reports)
    }

    async fn round_of_etcd(&self, keys: usize) -> Result<Round> {
        let cluster = Etcd::start(&self.etcd, 3).await?;
        let leader = cluster.leader().await?;
        let connect = async || etcd::Etcd::connect(Credentials::default().wire(&leader)).await;
        let reports = self.run(keys, connect, |_| None).await?;
        Ok(Round { reports, peak_memory_bytes: cluster.peak_memory_bytes()? })
    }

    async fn round_of_neap(&self, engine: &str, keys: usize) -> Result<Round> {
        let builder = Cluster::of(3)
            .default_timeouts()
            .flag("--engine", engine.split('+').next().unwrap_or(engine));
        let cluster =
            if engine.contains("+tls") { builder.secured() } else { builder }.start().await;
        let leader = cluster.leader().await;
        let connect = async || Ok(cluster.client_of(&[leader]).await);
        let stub = |client: &Client| Unary(cluster[leader].channel(), client.clone());
        let through_etcd = async || etcd::Etcd::connect(cluster[leader].etcd()).await;
        let reports = match engine.contains("+etcd") {
            true => self.run(keys, through_etcd, |_| None).await?,
            false => {
                self.run(keys, connect, |usual| Some(usual.iter().map(stub).collect())).await?
            }
        };
        ensure!(cluster.leader().await == leader, "there was an election");
        let mut peaks = cluster.up().map(|node| node.memory_bytes("VmHWM"));
        let peak_memory_bytes = peaks.try_fold(0, |most, peak| peak.map(|peak| peak.max(most)))?;
        cluster.verify().await.map(|()| Round { reports, peak_memory_bytes })
    }

    /// The rows for one number of keys.
    async fn compare(&self, keys: usize) -> Result<Vec<Row>> {
        let neap = self.engines.iter().map(|engine| format!("Neap on {engine}"));
        let mut systems: Vec<_> =
            ["etcd".into()].into_iter().chain(neap).map(|name| (name, Vec::new())).collect();
        for round in 1..=self.rounds {
            for (position, (system, rounds)) in systems.iter_mut().enumerate() {
                eprintln!("{keys} keys, round {round}: {system}");
                rounds.push(match position.checked_sub(1) {
                    None => self.round_of_etcd(keys).await?,
                    Some(engine) => self.round_of_neap(&self.engines[engine], keys).await?,
                });
                // What one system left unwritten must not slow the next.
                rustix::fs::sync();
            }
        }

        let row = |name, figure: Figure, case: usize| {
            let measured = |round: &Round| {
                let Measured { ops_per_second, p50_us, p99_us } = round.reports[case];
                let value = match figure {
                    Figure::PerSecond => ops_per_second,
                    Figure::P50Us => p50_us as f64,
                    Figure::P99Us => p99_us as f64,
                    Figure::Bytes => round.peak_memory_bytes as f64,
                };
                (value, p99_us as f64)
            };
            let of = |rounds: &[Round]| rounds.iter().map(measured).collect::<Vec<_>>();
            let figures = |(name, rounds): &(String, Vec<_>)| {
                Figures::new(name.clone(), &of(rounds), &of(&systems[0].1))
            };
            Row { keys, name, figure, systems: systems.iter().map(figures).collect() }
        };
        let mut rows: Vec<_> = (1..)
            .zip(self.cases())
            .map(|(position, case)| match case {
                Case { per_second: Some(_), .. } => row(case.name, Figure::P99Us, position),
                Case { callers: 1, .. } => row(case.name, Figure::P50Us, position),
                _ => row(case.name, Figure::PerSecond, position),
            })
            .collect();
        for (position, contest) in (rows.len() + 1..).zip(self.contests()) {
            rows.push(row(contest.name, Figure::PerSecond, position));
            if contest.clients == MOST_CLIENTS {
                rows.push(row(contest.name, Figure::P50Us, position));
            }
        }
        rows.extend([
            row(LOAD, Figure::PerSecond, 0),
            row("a node's peak memory", Figure::Bytes, 0),
        ]);
        rows.sort_by_key(|row| (row.figure, row.name.ends_with("stubs")));
        Ok(rows)
    }
}

/// One thread makes the load, as it does in `neap bench`.
#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<()> {
    let args = Args::parse();
    ensure!(
        args.cases().count() + args.contests().count() > 0 || LOAD.contains(&args.only),
        "no row's name contains {:?}",
        args.only
    );
    let mut rows = Vec::new();
    for &keys in &args.keys {
        let compared = args.compare(keys).await?;
        println!("{}\n", summary::table(&compared));
        rows.extend(compared);
    }
    if let Some(path) = &args.json {
        std::fs::write(path, serde_json::to_string_pretty(&rows)?)?;
    }
    if let Some(path) = &args.chart {
        rows.retain(|row| row.keys == args.keys[0]);
        std::fs::write(path, summary::chart(&rows)?)?;
    }
    Ok(())
}
