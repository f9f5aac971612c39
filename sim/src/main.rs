//! Runs whole clusters on one thread, in simulated time. A seed fixes all that happens.
//!
//! The nodes, the gRPC stack and the client are the real ones. `machine` stands in for what lies under them, a
//! `plan` says what one seed does, `backend` breaks things, and `run` joins them to the workloads, faults and checks of
//! [`neap_suite`]. The C library's clock and randomness are replaced for the whole process, so a `campaign` gives
//! each seed a process of its own.

mod backend;
mod campaign;
mod cluster;
mod log;
mod machine;
mod plan;
mod run;
mod trace;
mod verdict;

use std::process::ExitCode;

use clap::Parser;
use neap_suite::fault::Backend;

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

/// Runs Neap clusters under random faults in simulated time, and checks every history.
#[derive(Parser)]
struct Args {
    /// The seed to run, or the first of --seeds [default: random]
    #[arg(long)]
    seed: Option<u64>,
    /// Run this many seeds in a row, each in a process of its own
    #[arg(long, value_parser = clap::value_parser!(u64).range(1..))]
    seeds: Option<u64>,
    /// How many of --seeds run at once [default: the number of cores]
    #[arg(long, requires = "seeds")]
    jobs: Option<std::num::NonZeroUsize>,
    /// Go on with --seeds after a failure
    #[arg(long, requires = "seeds")]
    keep_going: bool,
    /// Print the faults and the nodes' logs, in simulated time
    #[arg(long, conflicts_with = "seeds")]
    log: bool,
    /// Print these logs too, as in openraft=debug,neap_server=debug
    #[arg(long, requires = "log", value_name = "TARGETS")]
    debug: Option<tracing_subscriber::filter::Targets>,
    /// Use only these faults, in place of those that the seed picks
    #[arg(long, value_delimiter = ',', value_parser = clap::builder::PossibleValuesParser::new(backend::Simulated::faults().map(|fault| fault.name)))]
    faults: Vec<String>,
}

fn main() -> ExitCode {
    let args = Args::parse();
    let seed = args.seed.unwrap_or_else(|| {
        // Not from `rand`, whose state must come from the seed alone.
        let now = std::time::UNIX_EPOCH.elapsed().unwrap_or_default();
        u64::from(now.subsec_nanos())
    });
    let Some(count) = args.seeds else {
        verdict::begin(seed, &args.faults);
        machine::start(seed);
        log::start(args.log, args.debug);
        machine::scheduler::run(run::run(plan::Plan::new(seed, &args.faults)))
    };
    let jobs = args.jobs.or(std::thread::available_parallelism().ok()).map_or(1, Into::into);
    campaign::run(seed..seed.saturating_add(count), jobs, args.keep_going, &args.faults)
}
