//! A voter that needs a copy of the state, on a disk that cannot hold it beside its own.

use std::time::Duration;

use anyhow::{Result, ensure};
use futures::FutureExt;
use neap_client::{Batch, KeyRange, status::Health};
use neap_cluster_tests::{
    Builder, Cluster, NodeId,
    stub::{View, refusal},
    wait_for,
};
use rand::{RngCore, SeedableRng, rngs::StdRng};

use crate::checks::outrun_the_log;

const DROPPED: &str = "dropped the old state";

const MIB: u64 = 1 << 20;

fn on_volumes(bytes: u64) -> Builder {
    let builder = Cluster::of(3).proxied().volumes(bytes).flag("--log-retain", "64KiB");
    builder.flag("--min-free", "16MiB").flag("--history", "5s")
}

/// Replaces all the keys with `count` values of 1 MiB, once the old ones have been collected.
async fn replace_values(cluster: &Cluster, count: usize) -> Result<()> {
    let db = cluster.client_of(&[cluster.leader().await]).await;
    if db.get("key/0").await?.is_some() {
        db.delete_range(KeyRange::prefix("key/")).await?;
        wait_for("the old values to be collected", async || {
            ensure!(cluster.statuses().await?.iter().all(|node| node.versions < 10));
            Ok(())
        })
        .await;
    }
    let mut value = vec![0; MIB as usize];
    StdRng::seed_from_u64(count as u64).fill_bytes(&mut value);
    for n in 0..count {
        db.put(format!("key/{n}"), &value).await?;
    }
    Ok(())
}

/// Stops a follower that has all the data. Returns the leader, that follower, and the other.
async fn stop_one(cluster: &mut Cluster) -> Result<(NodeId, NodeId, NodeId)> {
    let (leader, followers) = cluster.roles().await;
    cluster.verify().await?;
    cluster[followers[0]].terminate().await;
    Ok((leader, followers[0], followers[1]))
}

/// Returns a cluster, its leader, a follower that is down and has little free space, and the other.
async fn before_the_log_is_outrun(engine: &str) -> Result<(Cluster, NodeId, NodeId, NodeId)> {
    let mut cluster = on_volumes(384 * MIB).flag("--engine", engine).start().await;
    replace_values(&cluster, 96).await?;
    let (leader, short, other) = stop_one(&mut cluster).await?;
    cluster[short].fill_disk(28 * MIB);
    Ok((cluster, leader, short, other))
}

async fn short_of_room(engine: &str) -> Result<(Cluster, NodeId, NodeId)> {
    let (cluster, leader, short, _) = before_the_log_is_outrun(engine).await?;
    replace_values(&cluster, 40).await?;
    outrun_the_log(&cluster).await?;
    Ok((cluster, leader, short))
}

/// Starts the node, and cuts it off once it has dropped its state.
async fn interrupt_its_copy(cluster: &mut Cluster, short: NodeId) {
    cluster.network().slow_links_of(short, 6 << 20);
    cluster[short].start();
    wait_for("the old state to be dropped", async || {
        ensure!(cluster[short].log().contains(DROPPED));
        Ok(())
    })
    .await;
    cluster.network().isolate(short);
}

#[tokio::test]
#[ignore = "needs root"]
async fn it_drops_its_old_state_and_rejoins_while_the_others_refuse_no_write() -> Result<()> {
    let (mut cluster, leader, short) = short_of_room("fjall").await?;
    cluster[short].start();
    let mut kv = cluster[leader].kv();
    let mut rejoined = std::pin::pin!(cluster.wait_for_health(leader, Health::Healthy, &[]));
    while (&mut rejoined).now_or_never().is_none() {
        kv.set("meanwhile", "value").await?;
    }
    assert!(cluster[short].log().contains(DROPPED));
    cluster.verify().await
}

#[tokio::test]
#[ignore = "needs root"]
async fn without_its_state_it_serves_no_read_and_survives_a_power_cut() -> Result<()> {
    let (mut cluster, leader, short) = short_of_room("sled").await?;
    interrupt_its_copy(&mut cluster, short).await;
    cluster.cut_power(&[short]);
    cluster[short].start();
    wait_for("the node to say why it cannot serve", async || {
        ensure!(cluster[short].status().await?.sick);
        Ok(())
    })
    .await;
    let refused = refusal(cluster[short].kv().read("key/0", View::Stale).await);
    assert!(refused.to_string().contains("dropped its state"), "{refused}");
    cluster.network().heal();
    cluster.wait_for_health(leader, Health::Healthy, &[]).await;
    cluster.verify().await
}

#[tokio::test]
#[ignore = "needs root"]
async fn without_its_state_it_gives_no_snapshot_though_the_quorum_needs_it() -> Result<()> {
    let (mut cluster, leader, short, other) = before_the_log_is_outrun("sled").await?;
    // As a leader, this one will have the entries, and see no need for a copy.
    cluster[other].terminate().await;
    cluster[other].set_flag("--log-retain", "128MiB");
    cluster[other].start();
    let db = cluster.client_of(&[leader, other]).await;
    db.transfer_leader(Some(leader)).await?;
    replace_values(&cluster, 40).await?;
    let last = cluster[leader].status().await?.applied_index;
    wait_for("the leader's log to be trimmed", async || {
        db.put("filler", vec![0; 64 << 10]).await?;
        ensure!(cluster[leader].status().await?.first_log_index > last + 1);
        Ok(())
    })
    .await;
    interrupt_its_copy(&mut cluster, short).await;
    cluster[leader].kill();
    cluster.network().heal();

    let written = db.put("key", "with its vote").await?;
    match cluster[short].kv().now().await {
        Ok(taken) => assert!(taken.snapshot >= written.get(), "it missed a commit"),
        refused => assert!(refusal(refused).to_string().contains("dropped its state")),
    }
    wait_for("it to fetch a copy by itself", async || {
        ensure!(cluster[short].kv().now().await?.snapshot >= written.get());
        Ok(())
    })
    .await;
    cluster.start_all().await;
    cluster.verify().await
}

#[tokio::test]
#[ignore = "needs root"]
async fn it_keeps_a_state_that_it_could_not_replace() -> Result<()> {
    let (mut cluster, leader, short, _) = before_the_log_is_outrun("fjall").await?;
    // The values alone would fit in its place, but not with the engine's journal.
    replace_values(&cluster, 100).await?;
    outrun_the_log(&cluster).await?;
    cluster[short].start();
    wait_for("the copy to be refused", async || {
        ensure!(cluster[short].log().contains("is too full for it"));
        Ok(())
    })
    .await;
    let own = cluster[short].status().await?;
    assert!(own.keys == 96 && !cluster[short].log().contains(DROPPED), "{own:?}");
    cluster[short].free_disk();
    cluster.wait_for_health(leader, Health::Healthy, &[]).await;
    cluster.verify().await
}

#[tokio::test]
#[ignore = "needs root"]
async fn values_of_198_mib_replace_233_on_a_disk_of_400() -> Result<()> {
    let mut cluster = on_volumes(1024 * MIB).flag("--engine", "sled").start().await;
    replace_values(&cluster, 233).await?;
    let used_bytes = cluster[cluster.roles().await.1[0]].status().await?.disk_bytes;
    let (leader, short, _) = stop_one(&mut cluster).await?;
    cluster[short].fill_disk(400 * MIB - used_bytes);
    replace_values(&cluster, 198).await?;
    outrun_the_log(&cluster).await?;
    cluster[short].start();
    cluster.wait_for_health(leader, Health::Healthy, &[]).await;
    assert!(cluster[short].log().contains(DROPPED));
    cluster.verify().await
}

#[tokio::test]
#[ignore = "needs root"]
async fn on_a_disk_that_is_60_percent_full_it_keeps_its_state_and_fetches_what_changed()
-> Result<()> {
    const KEYS: usize = 200_000;
    let mut cluster = on_volumes(1024 * MIB).flag("--engine", "sled").start().await;
    let db = cluster.client().await.with_timeout(Duration::from_secs(60));
    let fill = |keys: &[usize], byte: u8| {
        keys.iter().fold(Batch::new(), |batch, n| batch.put(format!("{n:06}"), [byte; 500]))
    };
    for keys in Vec::from_iter(0..KEYS).chunks(2000) {
        db.write(fill(keys, 1)).await?;
    }
    let used_bytes = cluster[cluster.roles().await.1[0]].status().await?.disk_bytes;
    let (leader, behind, _) = stop_one(&mut cluster).await?;
    cluster[behind].fill_disk(used_bytes * 2 / 3);
    db.write(fill(&Vec::from_iter((0..KEYS).step_by(20)), 2)).await?;
    outrun_the_log(&cluster).await?;
    cluster[behind].start();
    cluster.wait_for_health(leader, Health::Healthy, &[]).await;
    assert!(!cluster[behind].log().contains(DROPPED));
    // A version that was replaced may go too, as history. The filler that outran the log adds a little.
    let (fetched, changed) = (cluster[behind].fetched_bytes(), KEYS as u64 / 20 * 500);
    assert!(matches!(fetched[..], [bytes] if bytes < 3 * changed), "{fetched:?} for {changed}");
    cluster.verify().await
}
