//! A replica whose snapshot is interrupted, under write load, converges and asks for no more.

use std::{fs, time::Duration};

use anyhow::{Result, ensure};
use neap_client::status::Health;
use neap_cluster_tests::{
    Cluster, Node, NodeId,
    stub::{batch, put},
    wait_for, within_patience,
};

use crate::{
    checks::{assert_verified, member, outrun_the_log},
    traffic::Traffic,
};

async fn load(node: &Node) -> Result<()> {
    for group in 0..40_u8 {
        let puts = (0..100).map(|n| put(format!("bulk/{group}/{n}"), [n; 2048]));
        node.kv().apply(batch(puts)).await?;
    }
    Ok(())
}

/// A cluster under load, with a stopped node that needs a snapshot of some size.
async fn leave_one_behind() -> Result<(Cluster, NodeId, Traffic)> {
    let mut cluster = Cluster::of(3).flag("--log-retain", "16KiB").start().await;
    let (leader, followers) = cluster.roles().await;
    cluster[followers[0]].kill();
    load(&cluster[leader]).await?;
    outrun_the_log(&cluster).await?;
    let traffic = Traffic::start(cluster.up().map(Node::endpoint).collect()).await?;
    Ok((cluster, followers[0], traffic))
}

/// The copies of the state in a node's directory: the one in use, and any that is being received. Each has a history.
fn states(node: &Node) -> usize {
    let list = |dir| fs::read_dir(dir).into_iter().flatten().flatten().map(|entry| entry.path());
    let files = list(node.data_dir().join("state")).flat_map(list);
    files.filter(|path| path.file_stem().is_some_and(|name| name == "history")).count()
}

fn installs(node: &Node) -> usize {
    node.log().matches("received a copy of the state").count()
}

/// Starts the node, and freezes it once a snapshot has begun to arrive.
async fn freeze_while_receiving(node: &mut Node) {
    node.start();
    within_patience("a snapshot to begin", async {
        // A start first removes what an earlier run left.
        for count in [1, 2] {
            while states(node) != count {
                tokio::time::sleep(Duration::from_millis(1)).await;
            }
        }
    })
    .await;
    node.freeze();
    assert_eq!(installs(node), 0, "the snapshot was too small to interrupt");
}

async fn assert_settles(cluster: &Cluster, id: NodeId, traffic: Traffic) -> Result<()> {
    cluster.leader().await;
    // The log is trimmed again and again while the node follows it.
    for _ in 0..3 {
        outrun_the_log(cluster).await?;
    }
    traffic.finish().await?;
    // The first may have been whole in its socket, and the log trimmed while it was frozen.
    assert!((1..=2).contains(&installs(&cluster[id])), "{} snapshots", installs(&cluster[id]));
    assert_verified(cluster).await;
    wait_for("the other copies to be removed", async || {
        ensure!(states(&cluster[id]) == 1);
        Ok(())
    })
    .await;
    Ok(())
}

#[tokio::test]
async fn a_replica_that_is_killed_while_it_receives_a_snapshot_converges() -> Result<()> {
    let (mut cluster, behind, traffic) = leave_one_behind().await?;
    for _ in 0..2 {
        freeze_while_receiving(&mut cluster[behind]).await;
        cluster[behind].kill();
    }
    cluster[behind].start();
    assert_settles(&cluster, behind, traffic).await
}

#[tokio::test]
async fn a_second_snapshot_from_a_new_leader_replaces_the_first() -> Result<()> {
    let (mut cluster, behind, traffic) = leave_one_behind().await?;
    let successor = cluster.roles().await.1[0];
    freeze_while_receiving(&mut cluster[behind]).await;
    member(&cluster, "transfer-leader", successor).await.success();
    cluster[behind].thaw();
    assert_settles(&cluster, behind, traffic).await
}

#[tokio::test]
async fn a_copy_goes_on_after_each_cut_and_shows_its_progress() -> Result<()> {
    const BYTES: u64 = 4000 * 2048;
    let mut cluster = Cluster::of(1).proxied().flag("--log-retain", "16KiB").start().await;
    load(&cluster[1]).await?;
    outrun_the_log(&cluster).await?;
    let id = cluster.new_node();
    cluster.network().slow_links_of(id, 2 << 20);
    cluster.client_of(&[1]).await.add_member(id, &cluster.peer_address(id)).await?;
    cluster[id].start();
    cluster
        .wait_for_health(1, Health::Degraded, &["is catching up: it has", "% of a copy of"])
        .await;

    let mut progress = Vec::new();
    within_patience("the copy to end", async {
        while installs(&cluster[id]) == 0 {
            progress.extend(cluster[id].status().await?.catch_up.map(|copy| copy.done_bytes));
            cluster.network().sever(id);
            tokio::time::sleep(Duration::from_secs(1)).await;
        }
        anyhow::Ok(())
    })
    .await?;
    assert!(progress.len() >= 3 && progress.is_sorted(), "{progress:?}");
    let fetched = cluster[id].fetched_bytes();
    assert!(
        matches!(fetched[..], [bytes] if (BYTES..BYTES * 5 / 4).contains(&bytes)),
        "{fetched:?}"
    );
    cluster.wait_for_health(1, Health::Healthy, &[]).await;
    cluster.verify().await
}
