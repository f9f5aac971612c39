//! One run: start a cluster and its traffic, break and heal it again and again, then judge the history.

use std::{sync::Arc, time::Duration};

use anyhow::Result;
use neap_suite::{
    CALLERS, Clients, Traffic,
    fault::{Scene, crash_while_starting},
    history::Outcome,
    judge,
};
use rand::seq::IndexedRandom;
use tokio::time::sleep;

use crate::{
    backend::Simulated,
    cluster, log,
    machine::{HostId, disk},
    plan::Plan,
    verdict,
};

/// The commits that are demanded during a fault: more than the callers can have begun before it.
const PROGRESS_WRITES: u64 = CALLERS as u64 + 1;
/// The commits that are demanded after each healing.
const RECOVERY_WRITES: u64 = 3;
/// Shorter than the long faults, and long enough for a client to try every node.
const STEADFAST_TTL: Duration = Duration::from_secs(4);

pub async fn run(plan: Plan) {
    match check(&plan).await {
        Ok(()) => verdict::pass(),
        Err(error) => verdict::fail(error),
    }
}

async fn check(plan: &Plan) -> Result<()> {
    let workloads: Vec<_> = plan.workloads.iter().map(|workload| workload.name).collect();
    let faults: Vec<_> = plan.faults.iter().map(|fault| fault.name).collect();
    log::note(format_args!("{:?} {workloads:?} {faults:?}", plan.settings));
    cluster::create(plan.settings);
    if plan.settings.rough_start {
        crash_while_starting(Simulated::default(), rand::random()).await?;
    }
    let clients = Arc::new(Clients::default());
    let mut leader = cluster::start_all().await;
    let mut members = Vec::new();
    spread(&clients, &mut members).await?;
    let mut traffic =
        Traffic::start(&plan.workloads, clients.clone(), plan.settings.rate, rand::random());
    if plan.settings.locks {
        traffic.hold_locks(STEADFAST_TTL, rand::random());
        traffic.check_handover().await?;
        traffic.hold_leases_through_etcd(rand::random());
    }
    if plan.settings.building_blocks {
        traffic.use_building_blocks(rand::random());
    }
    if plan.settings.etcd_watches {
        traffic.watch_through_etcd();
    }
    for _ in 0..plan.settings.episodes {
        traffic.wait_for_writes(RECOVERY_WRITES).await?;
        leader = play(plan, leader, &mut traffic).await?;
        // At times the clients stay as the faults have left them.
        if members != cluster::members() || rand::random_ratio(1, 3) {
            spread(&clients, &mut members).await?;
        }
    }
    let (records, files) = disk::with(leader, |disk| disk.state_extent());
    verdict::count("seeds with a state of over 200 pages", (records > 200).into());
    verdict::count("seeds with a journal of over 10 files", (files > 10).into());
    traffic.wait_for_evidence().await?;
    cluster::verify().await?;
    let watched = traffic.finish(None).await?;
    cluster::verify().await?;

    verdict::count("unknown outcomes resolved", traffic.resolved());
    traffic.signs().iter().for_each(|(&sign, &count)| verdict::count(sign, count));
    let through_etcd = watched.iter().filter(|watch| watch.only_changes);
    let commits: usize = through_etcd.map(|watch| watch.commits.len()).sum();
    verdict::count("commits watched through etcd's API", commits as u64);
    let history = traffic.into_history();
    let failed = history.iter().filter(|txn| matches!(txn.outcome, Outcome::Failed(_))).count();
    verdict::count("transactions committed", (history.len() - failed) as u64);
    verdict::count("transactions failed", failed as u64);
    judge(&plan.workloads, &history, &watched)
}

async fn spread(clients: &Clients, members: &mut Vec<HostId>) -> Result<()> {
    *members = cluster::members();
    clients.spread_etcd(members.iter().copied().map(cluster::etcd_address), cluster::token());
    clients.spread(members.iter().copied().map(cluster::endpoint).collect(), cluster::builder).await
}

/// Lays a few faults over each other, makes its demands, and heals the cluster. Returns the leader.
async fn play(plan: &Plan, leader: HostId, traffic: &mut Traffic) -> Result<HostId> {
    let mut scene = Scene::new(Simulated::default(), leader, rand::random());
    for _ in 0..rand::random_range(1..=plan.settings.overlap) {
        let fault = *plan.faults.choose(&mut rand::rng()).expect("a plan has faults");
        log::note(fault.name);
        if fault.inject(&mut scene).await? {
            verdict::count("faults", 1);
            verdict::count(format!("faults: {}", fault.name), 1);
        }
        sleep(Duration::from_millis(rand::random_range(0..600))).await;
    }
    // From less than an election to long enough for a node to be found sick, and for the log to be trimmed past it.
    let hold_ms = if rand::random_ratio(1, 6) { 3000..7000 } else { 0..2000 };
    let held = sleep(Duration::from_millis(rand::random_range(hold_ms)));
    // Waiting for progress every time would never heal a cluster in the middle of an election.
    if rand::random() {
        if scene.owes_progress() {
            log::note("a sound majority must commit");
            traffic.wait_for_writes(PROGRESS_WRITES).await?;
            verdict::count("episodes in which commits had to go on", 1);
        }
        verdict::count("broken nodes that the status had to show", scene.check_status().await?);
    }
    held.await;
    log::note("heal");
    scene.heal().await
}
