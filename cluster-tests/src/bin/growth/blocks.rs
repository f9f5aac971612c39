//! Appends beside puts, and a queue through many jobs, on three nodes.

use std::{
    cell::Cell,
    time::{Duration, Instant},
};

use anyhow::{Result, ensure};
use futures::{
    StreamExt, TryStreamExt,
    future::{join_all, try_join_all},
    stream,
};
use neap_client::{Client, Queue};
use neap_cluster_tests::Cluster;
use rand::Rng;

use super::value;

const CALLERS: usize = 256;
const WORKERS: usize = 16;
const WINDOW: Duration = Duration::from_secs(10);
const PARTS: u64 = 10;
const PUSHED_TOGETHER: u64 = 1000;

async fn start() -> (Cluster, Vec<Client>) {
    let cluster = Cluster::of(3).default_timeouts().flag("--cache", "1GiB").start().await;
    let leader = [cluster.leader().await];
    let connections = join_all([(); 4].map(|()| cluster.client_of(&leader))).await;
    (cluster, connections)
}

/// Calls a second, from all the callers, on a new cluster.
async fn rate(call: impl AsyncFn(&Client) -> Result<()>) -> Result<f64> {
    let (_cluster, connections) = start().await;
    let (began, calls) = (Instant::now(), Cell::new(0_u32));
    let caller = async |db| {
        while began.elapsed() < WINDOW {
            call(db).await?;
            calls.set(calls.get() + 1);
        }
        anyhow::Ok(())
    };
    try_join_all(connections.iter().cycle().take(CALLERS).map(caller)).await?;
    Ok(f64::from(calls.get()) / began.elapsed().as_secs_f64())
}

pub async fn appends() -> Result<()> {
    for _ in 0..3 {
        let key = || format!("key/{:09}", rand::rng().random_range(..10_000_u32));
        let puts = rate(async |db| Ok(db.put(key(), value()).await.map(drop)?)).await?;
        let appends = rate(async |db| Ok(db.append("log/", value()).await.map(drop)?)).await?;
        println!("{puts:.0} puts/s, {appends:.0} appends/s: {:.2}", appends / puts);
    }
    Ok(())
}

pub async fn queue(jobs: u64) -> Result<()> {
    ensure!(
        jobs > 0 && jobs.is_multiple_of(PARTS * PUSHED_TOGETHER),
        "give a multiple of 10,000 jobs"
    );
    let (cluster, connections) = start().await;
    let (db, queue) = (&connections[0], connections[0].queue("jobs"));
    // Each has a handle of its own, as separate processes would.
    let workers: Vec<_> =
        connections.iter().cycle().take(WORKERS).map(|db| db.queue("jobs")).collect();

    let trickle = async {
        for _ in 0..PUSHED_TOGETHER {
            queue.push(value()).await?;
            tokio::time::sleep(Duration::from_millis(5)).await;
        }
        Ok(())
    };
    tokio::try_join!(trickle, work_off("one at a time", &cluster, &workers, PUSHED_TOGETHER))?;

    let push = |_| {
        db.transact(async |txn| (0..PUSHED_TOGETHER).try_for_each(|_| queue.push_in(txn, value())))
    };
    stream::iter(0..jobs / PUSHED_TOGETHER).map(push).buffered(2).try_collect::<()>().await?;
    for part in 1..=PARTS {
        work_off(&format!("up to job {}", part * jobs / PARTS), &cluster, &workers, jobs / PARTS)
            .await?;
    }
    ensure!(db.count(..).await? == 0, "keys are left");
    Ok(())
}

/// An attempt is a commit that was sent to take a job. Any conflict counts as one that failed.
async fn work_off(what: &str, cluster: &Cluster, workers: &[Queue], jobs: u64) -> Result<()> {
    let conflicts = async || {
        let counts = cluster.nodes().iter().map(|node| node.metric("neap_conflicts_total"));
        anyhow::Ok(try_join_all(counts).await?.into_iter().sum::<f64>())
    };
    let (before, began, left) = (conflicts().await?, Instant::now(), Cell::new(jobs));
    let work = async |queue: &Queue| {
        while let Some(rest) = left.get().checked_sub(1) {
            left.set(rest);
            queue.ack(&queue.take().await?).await?;
        }
        anyhow::Ok(())
    };
    try_join_all(workers.iter().map(work)).await?;
    let (rate, lost) = (jobs as f64 / began.elapsed().as_secs_f64(), conflicts().await? - before);
    println!("{what}: {rate:.0} jobs/s, {:.3} attempts for each", 1.0 + lost / jobs as f64);
    Ok(())
}
