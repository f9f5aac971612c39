//! `bench`.

use std::time::Duration;

use clap::builder::RangedU64ValueParser;
use neap_bench::{Plan, Report, Workload};
use neap_client::limits;
use neap_proto::text;

use crate::{
    failure::{Exit, Failure, Outcome},
    options::Options,
    output::{self, Output},
};

#[derive(Debug, clap::Args)]
pub struct Args {
    /// What each operation does
    workload: Workload,
    /// How many operations are under way at once
    #[arg(long, value_name = "N", default_value = "256", value_parser = between(1, 100_000))]
    callers: usize,
    /// How long to measure
    #[arg(long, default_value = "10s", value_parser = duration)]
    duration: Duration,
    /// How many keys to load first
    #[arg(long, value_name = "N", default_value = "10000", value_parser = between(2, 1_000_000_000))]
    keys: usize,
    /// The length of each value
    #[arg(long, value_name = "N", default_value = "256", value_parser = between(8, limits::VALUE_BYTES as u64))]
    value_bytes: usize,
    /// How many connections the callers share
    #[arg(long, value_name = "N", default_value = "4", value_parser = between(1, 1000))]
    connections: usize,
}

fn between(least: u64, most: u64) -> RangedU64ValueParser<usize> {
    (least..=most).into()
}

fn duration(argument: &str) -> Result<Duration, String> {
    let duration = text::parse_duration(argument).map_err(|error| error.to_string())?;
    let allowed = !duration.is_zero() && duration <= Duration::from_secs(7 * 24 * 3600);
    allowed.then_some(duration).ok_or("it must be above zero, and at most 7d".into())
}

pub async fn run(args: Args, options: &Options, out: &mut Output) -> Outcome {
    let endpoints = options.endpoints().split(',').map(String::from).collect();
    let endpoints =
        neap_bench::leader_first(endpoints, async |endpoint| options.connect(endpoint).await.ok())
            .await;
    let mut connections = Vec::new();
    for _ in 0..args.connections {
        connections.push(options.connect(&endpoints.join(",")).await?);
    }
    connections[0].snapshot().await?;

    let Args { workload, callers, duration, keys, value_bytes, .. } = args;
    let interrupt = async { drop(tokio::signal::ctrl_c().await) };
    let report =
        Plan { workload, callers, duration, keys, value_bytes }.run(&connections, interrupt).await;
    let report = report.map_err(|error| {
        let cause = error.downcast_ref::<neap_client::Error>().cloned();
        Failure::new(
            cause.map_or(Exit::Other, |cause| Failure::from(cause).exit_code()),
            format!("{error:#}"),
        )
    })?;
    if let Some(error) = &report.first_error {
        output::note(format_args!("the first error was: {error}"));
    }
    out.result(table(&report), || serde_json::json!(report))
}

fn table(report: &Report) -> String {
    let ms = |us: u64| format!("{:.2} ms", us as f64 / 1000.0);
    let row = [
        report.callers.to_string(),
        report.ops_per_second.to_string(),
        ms(report.p50_us),
        ms(report.p99_us),
        ms(report.p999_us),
        report.conflicts.to_string(),
        report.errors.to_string(),
    ];
    output::table(
        ["CALLERS", "OPS/S", "P50", "P99", "P99.9", "CONFLICTS", "ERRORS"],
        [row].into_iter(),
    )
}
