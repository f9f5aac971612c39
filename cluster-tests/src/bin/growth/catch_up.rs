//! How a node catches up while the data changes and its link breaks.

use std::{
    cell::Cell,
    time::{Duration, Instant},
};

use anyhow::{Result, ensure};
use futures::{StreamExt, TryStreamExt, stream};
use neap_client::{Batch, Client, Timestamp};
use neap_cluster_tests::{Cluster, NodeId};
use rand::{Rng, RngCore};
use tokio::time::{interval, sleep};

use crate::LONG;

const VALUE_BYTES: usize = 4 << 10;
/// A batch is 1 MiB.
const BATCH_KEYS: usize = 256;
const WRITE_MIB_PER_S: u32 = 12;
const LINK_BYTES_PER_S: u32 = 40 << 20;
const CUT_INTERVAL: Duration = Duration::from_secs(20);

/// How long node `id` takes to come within half a second of node 1.
pub async fn time(cluster: &Cluster, id: NodeId) -> Result<Duration> {
    let start = Instant::now();
    loop {
        let leader = cluster[1].status().await?.applied_timestamp;
        let recent = Timestamp::from(leader).saturating_sub(Duration::from_millis(500)).get();
        if cluster[id].status().await.is_ok_and(|node| node.applied_timestamp >= recent) {
            return Ok(start.elapsed());
        }
        sleep(Duration::from_millis(250)).await;
    }
}

async fn write(db: &Client, keys: impl Iterator<Item = usize>) -> Result<()> {
    let mut value = [0; VALUE_BYTES];
    let batch = keys.fold(Batch::new(), |batch, key| {
        rand::rng().fill_bytes(&mut value);
        batch.put(format!("key/{key:09}"), value)
    });
    Ok(db.write(batch).await.map(drop)?)
}

pub async fn measure(bytes: usize) -> Result<()> {
    let builder = Cluster::of(1).default_timeouts().proxied().flag("--engine", "sled");
    let mut cluster = builder.flag("--history", "30s").flag("--cache", "1GiB").start().await;
    let (db, keys) = (cluster.client().await.with_timeout(LONG), bytes / VALUE_BYTES);
    let load = |start| write(&db, start..keys.min(start + BATCH_KEYS));
    stream::iter((0..keys).step_by(BATCH_KEYS)).map(load).buffered(2).try_collect::<()>().await?;
    let overwrite = || write(&db, (0..BATCH_KEYS).map(|_| rand::rng().random_range(..keys)));

    let id = cluster.new_node();
    cluster.network().slow_links_of(id, LINK_BYTES_PER_S);
    db.add_member(id, &cluster.peer_address(id)).await?;
    cluster[id].start();
    let (written_mib, written_during_copy, cuts) = (Cell::new(0), Cell::new(0), Cell::new(0));
    let writes =
        stream::unfold(interval(Duration::from_secs(1) / WRITE_MIB_PER_S), async |mut ticks| {
            Some((ticks.tick().await, ticks))
        });
    let writes =
        writes.map(|_| overwrite()).buffered(4).inspect_ok(|()| written_mib.update(|n| n + 1));
    let cut = async {
        loop {
            for _ in 0..CUT_INTERVAL.as_secs() {
                sleep(Duration::from_secs(1)).await;
                if cluster[id].fetched_bytes().is_empty() {
                    written_during_copy.set(written_mib.get());
                }
            }
            cluster.network().sever(id);
            cuts.update(|n| n + 1);
        }
    };
    let took = tokio::select! {
        took = time(&cluster, id) => took?,
        failed = writes.try_collect::<()>() => return failed,
        () = cut => unreachable!("it never ends"),
    };
    let fetched_mib = |cluster: &Cluster| {
        Vec::from_iter(cluster[id].fetched_bytes().iter().map(|bytes| bytes >> 20))
    };
    println!(
        "a new node joined {} MiB in {took:.0?}, through {} cuts. It fetched {:?} MiB. {} MiB were written during \
         its copy, and {} in all",
        bytes >> 20,
        cuts.get(),
        fetched_mib(&cluster),
        written_during_copy.get(),
        written_mib.get(),
    );

    cluster[id].terminate().await;
    let (last, mut missed_mib) = (cluster[1].status().await?.applied_index, 0);
    while cluster[1].status().await?.first_log_index <= last + 1 {
        overwrite().await?;
        missed_mib += 1;
        sleep(Duration::from_secs(1) / WRITE_MIB_PER_S).await;
    }
    cluster[id].start();
    let took = time(&cluster, id).await?;
    let fetched = fetched_mib(&cluster);
    ensure!(fetched.len() > 1, "it needed no copy");
    println!(
        "it missed {missed_mib} MiB of writes, and rejoined in {took:.0?}. It fetched {:?} MiB",
        &fetched[1..]
    );
    let replicas = db.verify().await?.replicas;
    ensure!(replicas[0].checksum == replicas[1].checksum, "the replicas differ: {replicas:?}");
    Ok(())
}
