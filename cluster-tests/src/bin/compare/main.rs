//! Measures three Neap nodes against three etcd nodes: in turn, on the same disk, with the same callers.
//!
//! Each system gets a new cluster in each round, with its default settings, and is called at its leader.

mod etcd;
mod summary;
mod unary;

use std::{future::pending, path::PathBuf, time::Duration};

use anyhow::{Result, ensure};
use clap::Parser;
use neap_bench::{
    Plan, Report, Target,
    Workload::{self, Get, Put, Scan, Transfer},
};
use neap_cluster_tests::{Cluster, Etcd};
use neap_proto::text::parse_duration;
use tonic::transport::Channel;

use self::{
    summary::{Figures, Row},
    unary::Unary,
};

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

const CONNECTIONS: usize = 4;
/// Each with its callers, and whether Neap is called by plain unary gRPC. Reads come first, so that
/// neither system is still digesting writes while they run.
const CASES: [(&str, Workload, usize, bool); 9] = [
    ("get, 256 callers", Get, 256, false),
    ("get, 256 callers, unary", Get, 256, true),
    ("scan of 100 keys, 64 callers", Scan, 64, false),
    ("get, one caller", Get, 1, false),
    ("put, one caller", Put, 1, false),
    ("transfer, one caller", Transfer, 1, false),
    ("put, 256 callers, unary", Put, 256, true),
    ("transfer, 256 callers", Transfer, 256, false),
    ("put, 256 callers", Put, 256, false),
];

/// Measures Neap against etcd, and prints the median ratios.
#[derive(Parser)]
struct Args {
    /// The etcd server; `etcdctl` must be on the path
    #[arg(long, default_value = "etcd")]
    etcd: PathBuf,
    /// Neap's engines. One that ends in +tls runs with TLS and an access token
    #[arg(long, value_delimiter = ',', default_value = "sled,fjall")]
    engines: Vec<String>,
    #[arg(long, default_value_t = 3, value_parser = clap::value_parser!(u8).range(1..))]
    rounds: u8,
    /// How long each workload runs in each round
    #[arg(long, default_value = "5s", value_parser = parse_duration)]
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
    fn cases(&self) -> impl Iterator<Item = (&'static str, Workload, usize, bool)> {
        CASES.into_iter().filter(|(name, ..)| name.contains(&self.only))
    }

    async fn measure(
        &self,
        workload: Workload,
        callers: usize,
        connections: &[impl Target],
    ) -> Result<Report> {
        let plan =
            Plan { workload, callers, duration: self.duration, keys: 10_000, value_bytes: 256 };
        let report = plan.run(connections, pending()).await?;
        eprintln!("  {}", serde_json::to_string(&report)?);
        ensure!(
            report.errors == 0 && report.operations > 0,
            "calls failed: {:?}",
            report.first_error
        );
        Ok(report)
    }

    async fn round_of_etcd(&self) -> Result<Vec<Report>> {
        let cluster = Etcd::start(&self.etcd, 3).await?;
        let mut reports = Vec::<Report>::new();
        for (_, workload, callers, _) in self.cases() {
            // All of its calls are unary, so one measurement serves both of Neap's.
            if let Some(same) =
                reports.iter().find(|done| (done.workload, done.callers) == (workload, callers))
            {
                reports.push(same.clone());
                continue;
            }
            let leader = Channel::from_shared(format!("http://{}", cluster.leader().await?))?;
            let connections = [(); CONNECTIONS].map(|()| etcd::Etcd(leader.connect_lazy()));
            reports.push(self.measure(workload, callers, &connections).await?);
        }
        Ok(reports)
    }

    async fn round_of_neap(&self, engine: &str) -> Result<Vec<Report>> {
        let builder =
            Cluster::of(3).default_timeouts().flag("--engine", engine.trim_end_matches("+tls"));
        let cluster =
            if engine.ends_with("+tls") { builder.secured() } else { builder }.start().await;
        let mut reports = Vec::new();
        for (_, workload, callers, unary) in self.cases() {
            let (leader, mut clients) = (cluster.leader().await, Vec::new());
            for _ in 0..CONNECTIONS {
                clients.push(cluster.client_of(&[leader]).await);
            }
            reports.push(if unary {
                let stubs =
                    clients.into_iter().map(|client| Unary(cluster[leader].channel(), client));
                self.measure(workload, callers, &stubs.collect::<Vec<_>>()).await?
            } else {
                self.measure(workload, callers, &clients).await?
            });
        }
        cluster.verify().await.map(|()| reports)
    }
}

/// One thread makes the load, as it does in `neap bench`.
#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<()> {
    let args = Args::parse();
    ensure!(args.cases().count() > 0, "no row's name contains {:?}", args.only);
    let systems: Vec<_> = ["etcd".into()]
        .into_iter()
        .chain(args.engines.iter().map(|engine| format!("Neap on {engine}")))
        .collect();
    // By system, round and case.
    let mut reports = vec![Vec::new(); systems.len()];
    for round in 1..=args.rounds {
        for (position, system) in systems.iter().enumerate() {
            eprintln!("round {round}: {system}");
            reports[position].push(match position.checked_sub(1) {
                None => args.round_of_etcd().await?,
                Some(engine) => args.round_of_neap(&args.engines[engine]).await?,
            });
            // What one system left unwritten must not slow the next.
            rustix::fs::sync();
        }
    }

    let rows = args.cases().enumerate().map(|(case, (name, _, callers, _))| {
        let rounds =
            |system: usize| reports[system].iter().map(|round| &round[case]).collect::<Vec<_>>();
        let figures = systems
            .iter()
            .enumerate()
            .map(|(n, name)| Figures::new(name.clone(), &rounds(n), &rounds(0)));
        Row { name, latency: callers == 1, systems: figures.collect() }
    });
    let mut rows: Vec<_> = rows.collect();
    rows.sort_by_key(|row| (row.latency, row.name.ends_with("unary")));
    println!("{}", summary::table(&rows));
    if let Some(path) = &args.json {
        std::fs::write(path, serde_json::to_string_pretty(&rows)?)?;
    }
    if let Some(path) = &args.chart {
        std::fs::write(path, summary::chart(&rows)?)?;
    }
    Ok(())
}
