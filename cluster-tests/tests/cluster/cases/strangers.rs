//! A wiped node, a removed node and a node of another cluster exit with the remedy, and never vote.
//!
//! Each also comes back where one more vote would make a quorum, and no quorum must come of it.

use std::fs;

use anyhow::Result;
use neap_cluster_tests::{Cluster, NodeId, stub::View};

use crate::checks::{assert_exits, assert_members, member};

async fn assert_no_quorum(cluster: &Cluster, id: NodeId) {
    // Longer than an election takes.
    let read = cluster[id].cli(&["get", "key", "--timeout", "4s"]).await;
    assert_eq!(read.code, Some(5), "{read:?}");
}

#[tokio::test]
async fn a_wiped_node_cannot_help_to_elect_one_that_lacks_a_commit() -> Result<()> {
    let mut cluster = Cluster::of(3).start().await;
    let (leader, followers) = cluster.roles().await;
    let (wiped, behind) = (followers[0], followers[1]);
    cluster[behind].kill();
    cluster[leader].kv().set("key", "acknowledged").await?;
    cluster.kill_all();
    fs::remove_dir_all(cluster[wiped].data_dir())?;

    cluster[behind].start();
    cluster[wiped].start();
    assert_no_quorum(&cluster, behind).await;
    cluster[leader].start();
    let remedy = ["cannot return under its old id", &format!("neap member remove {wiped}")];
    assert_exits(&mut cluster[wiped], 2, &remedy).await;
    assert_eq!(cluster.agreed_contents().await[0].value, "acknowledged");

    // Its first try left a directory behind, which makes it no more welcome.
    cluster[wiped].start();
    assert_exits(&mut cluster[wiped], 2, &remedy).await;
    Ok(())
}

#[tokio::test]
async fn a_node_that_lost_only_its_log_does_not_start() -> Result<()> {
    let mut cluster = Cluster::of(1).start().await;
    cluster[1].kill();
    let wal = cluster[1].data_dir().join("wal");
    fs::remove_dir_all(&wal)?;
    cluster[1].start();
    assert_exits(&mut cluster[1], 8, &["is missing", "Replace it"]).await;

    fs::create_dir(&wal)?;
    cluster[1].start();
    assert_exits(&mut cluster[1], 8, &["no segment", "Replace this node"]).await;
    Ok(())
}

#[tokio::test]
async fn a_node_that_was_removed_while_down_is_told_so() -> Result<()> {
    let mut cluster = Cluster::of(3).start().await;
    let (leader, followers) = cluster.roles().await;
    let (removed, kept) = (followers[0], followers[1]);
    cluster[removed].kill();
    member(&cluster, "remove", removed).await.success();
    cluster[leader].kv().set("key", "value").await?;
    let remedy = ["was removed", "neap member add"];

    let term = cluster[leader].status().await?.term;
    cluster[removed].start();
    assert_exits(&mut cluster[removed], 2, &remedy).await;
    assert_eq!(cluster[leader].status().await?.term, term);

    // By its own log, it and any one other are still a quorum.
    cluster[leader].kill();
    cluster[removed].start();
    assert_no_quorum(&cluster, kept).await;
    assert_exits(&mut cluster[removed], 2, &remedy).await;

    cluster[leader].start();
    fs::remove_dir_all(cluster[removed].data_dir())?;
    cluster[removed].start();
    assert_exits(&mut cluster[removed], 2, &remedy).await;
    assert_members(&cluster, &[leader, kept], &[]).await;
    Ok(())
}

#[tokio::test]
async fn a_directory_of_another_cluster_takes_no_part() -> Result<()> {
    // The other cluster has the same ids and the longer log, so its node would win an election.
    let mut other = Cluster::of(3).start().await;
    for _ in 0..50 {
        other[3].kv().set("key", "theirs").await?;
    }
    other.kill_all();
    let mut cluster = Cluster::of(3).start().await;
    cluster[1].kv().set("key", "ours").await?;
    cluster.kill_all();
    fs::remove_dir_all(cluster[3].data_dir())?;
    fs::rename(other[3].data_dir(), cluster[3].data_dir())?;

    cluster[1].start();
    cluster[3].start();
    tokio::join!(assert_no_quorum(&cluster, 1), assert_no_quorum(&cluster, 3));
    cluster[2].start();
    assert_exits(&mut cluster[3], 2, &["belongs to cluster", "Correct --data-dir"]).await;
    cluster.leader().await;
    assert_eq!(cluster[1].kv().read("key", View::Latest).await?.as_deref(), Some("ours"));
    Ok(())
}
