//! A voter that needs a copy of the state, on a disk that cannot hold it beside its own.

use anyhow::{Result, ensure};
use futures::FutureExt;
use neap_client::status::Health;
use neap_cluster_tests::{
    Cluster, NodeId,
    stub::{View, refusal},
    wait_for,
};
use rand::{RngCore, SeedableRng, rngs::StdRng};

use crate::checks::outrun_the_log;

const DROPPED: &str = "dropped the old state";

/// Returns a cluster, its leader, a follower that is down and has room for new values but not for a copy, and the other.
async fn before_the_log_is_outrun() -> Result<(Cluster, NodeId, NodeId, NodeId)> {
    let builder = Cluster::of(3).proxied().volumes(256 << 20).flag("--log-retain", "64KiB");
    let mut cluster = builder.flag("--min-free", "16MiB").start().await;
    let (db, (leader, followers)) = (cluster.client().await, cluster.roles().await);
    let (mut value, mut rng) = (vec![0; 512 << 10], StdRng::seed_from_u64(1));
    for n in 0..64 {
        rng.fill_bytes(&mut value);
        db.put(format!("key/{n}"), &value).await?;
    }
    cluster.agreed_contents().await;
    cluster[followers[0]].terminate().await;
    cluster[followers[0]].fill_disk(36 << 20);
    Ok((cluster, leader, followers[0], followers[1]))
}

async fn short_of_room() -> Result<(Cluster, NodeId, NodeId)> {
    let (cluster, leader, short, _) = before_the_log_is_outrun().await?;
    outrun_the_log(&cluster).await?;
    Ok((cluster, leader, short))
}

/// Starts the node, and cuts it off once it has dropped its state.
async fn interrupt_its_copy(cluster: &mut Cluster, short: NodeId) {
    cluster.network().slow_links_of(short, 3 << 20);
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
    let (mut cluster, leader, short) = short_of_room().await?;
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
    let (mut cluster, leader, short) = short_of_room().await?;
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
    let (mut cluster, leader, short, other) = before_the_log_is_outrun().await?;
    // As a leader, this one will have the entries, and see no need for a copy.
    cluster[other].terminate().await;
    cluster[other].set_flag("--log-retain", "64MiB");
    cluster[other].start();
    let db = cluster.client_of(&[leader, other]).await;
    db.transfer_leader(Some(leader)).await?;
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
