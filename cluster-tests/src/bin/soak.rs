//! Runs the fault suite in rounds, each on a new cluster, until the time is up or one fails.
//!
//! A round's history is judged and dropped before the next begins, so memory stays bounded.

use std::time::{Duration, Instant};

use clap::{
    Parser,
    builder::{PossibleValuesParser, RangedU64ValueParser},
};
use neap_cluster_tests::suite::{BULK, Report, Run, WORKLOADS};
use neap_proto::text::parse_duration;

/// Runs workloads under faults against real neap processes, and checks every history.
///
/// It tests the neap binary beside it, or the one that NEAP_BIN names. Full disks and power cuts need root,
/// and the clock faults need libfaketime.
#[derive(Parser)]
struct Args {
    /// Begin no new round after this long
    #[arg(long, value_parser = parse_duration, default_value = "30m")]
    duration: Duration,

    /// Go on past --duration until this many transactions have committed
    #[arg(long, default_value_t = 0)]
    min_commits: u64,

    /// The least length of a round; it also lasts until each fault has had its turn
    #[arg(long, value_parser = parse_duration, default_value = "1m")]
    round: Duration,

    /// The first round's seed; each later round adds one [default: random]
    #[arg(long)]
    seed: Option<u64>,

    /// The cluster sizes that the rounds take in turn
    #[arg(long, value_delimiter = ',', default_value = "3,5", value_parser = RangedU64ValueParser::<u64>::new().range(3..=9))]
    nodes: Vec<u64>,

    /// How many transactions to begin each second, at most
    #[arg(long, default_value_t = Run::default().rate, value_parser = clap::value_parser!(u32).range(1..=100_000))]
    rate: u32,

    /// How many writes must commit after each healing, before the next fault
    #[arg(long, default_value_t = 600)]
    recovery_writes: u64,

    /// The workloads to run together [default: all but bulk, which would swamp a slow link]
    #[arg(long, value_delimiter = ',', value_parser = PossibleValuesParser::new(WORKLOADS.iter().chain([&BULK]).map(|workload| workload.name)))]
    workloads: Option<Vec<String>>,

    /// The faults to choose from; give the flag alone for none [default: all]
    #[arg(long, value_delimiter = ',', num_args = 0..=1, value_parser = PossibleValuesParser::new(Run::default().faults.iter().map(|fault| fault.name)))]
    faults: Option<Vec<String>>,

    /// A flag for `neap serve`, as in --serve=--log-retain=1MiB; may be repeated
    #[arg(long, value_name = "FLAG=VALUE", allow_hyphen_values = true)]
    serve: Vec<String>,
    /// Have the nodes require TLS and access tokens
    #[arg(long)]
    secured: bool,
}

#[tokio::main(flavor = "multi_thread", worker_threads = 1)]
async fn main() {
    let args = Args::parse();
    let mut run = Run {
        duration: args.round,
        rate: args.rate,
        recovery_writes: args.recovery_writes,
        ..Run::default()
    };
    run.seed = args.seed.unwrap_or(run.seed);
    run.workloads.retain(|workload| is_chosen(&args.workloads, workload.name));
    run.workloads
        .extend(args.workloads.iter().flatten().any(|name| name == BULK.name).then_some(BULK));
    run.faults.retain(|fault| is_chosen(&args.faults, fault.name));
    run.secured = args.secured;
    for flag in &args.serve {
        let (name, value) = flag.split_once('=').unwrap_or((flag, ""));
        run.flags.push((name.into(), value.into()));
    }

    let (began, mut totals) = (Instant::now(), Report::default());
    for (round, &nodes) in (1..).zip(args.nodes.iter().cycle()) {
        run.nodes = nodes;
        let report = run.check().await;
        let (faults, committed) = (report.faults(), report.committed());
        totals.merge(report);
        println!(
            "[{:>5}s] round {round}, seed {}, {nodes} nodes: valid; {faults} faults and {committed} \
             commits, {} and {} in all",
            began.elapsed().as_secs(),
            run.seed,
            totals.faults(),
            totals.committed()
        );
        if began.elapsed() >= args.duration && totals.committed() >= args.min_commits {
            break;
        }
        run.seed = run.seed.wrapping_add(1);
    }
    print!("\nno anomaly in {} s\n{totals}", began.elapsed().as_secs());
}

fn is_chosen(names: &Option<Vec<String>>, name: &str) -> bool {
    names.as_ref().is_none_or(|names| names.iter().any(|chosen| chosen == name))
}
