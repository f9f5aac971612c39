//! Forming a cluster, stopping its nodes and starting them again.

use anyhow::{Context, Result, ensure};
use neap_cluster_tests::{
    Cluster, Node,
    stub::{View, batch, put},
    wait_for,
};
use neap_proto::{
    Error, ErrorKind, Timestamp,
    limits::VALUE_BYTES,
    v1::{self, status_response::Health},
};

async fn wait_for_verdict(node: &Node, expected: Health) -> v1::StatusResponse {
    wait_for(&format!("the cluster to be {expected:?}"), async || {
        let status = node.cluster_status().await?;
        ensure!(status.health() == expected, "{status:?}");
        Ok(status)
    })
    .await
}

/// Waits until a founder answers, and checks that it has formed no cluster by itself.
async fn assert_waits_for_peers(node: &Node) {
    let error = wait_for("a lone founder to answer", async || {
        let Err(status) = node.kv().now().await else { panic!("it serves without a majority") };
        Error::from_status(&status).context(status)
    })
    .await;
    assert_eq!(error.kind(), ErrorKind::Unavailable);
    assert!(error.to_string().contains("majority"), "`{error}` should give the cause");
}

#[tokio::test]
async fn two_of_three_founders_form_the_cluster_and_the_third_joins_later() -> Result<()> {
    let mut cluster = Cluster::of(3).stopped();
    // Node 1 comes last, in case the lowest id has a special part in forming.
    cluster[3].start();
    assert_waits_for_peers(&cluster[3]).await;
    assert_eq!(cluster[3].cli(&["status", "--timeout", "1s"]).await.code, Some(5));

    cluster[2].start();
    cluster.leader().await;
    cluster[3].kv().set("key", "value").await?;
    let formed = wait_for_verdict(&cluster[2], Health::Degraded).await;
    cluster[2].cli(&["status"]).await.success();

    cluster.start_all().await;
    assert_eq!(cluster[1].kv().read("key", View::Stale).await?.as_deref(), Some("value"));
    for node in cluster.nodes() {
        let status = wait_for_verdict(node, Health::Healthy).await;
        assert_eq!(status.cluster_id, formed.cluster_id);
        assert_eq!(status.nodes.iter().filter(|node| node.voter).count(), 3);
    }
    Ok(())
}

#[tokio::test]
async fn sigterm_ends_a_node_cleanly_whatever_its_clients_hold_open() -> Result<()> {
    let mut cluster = Cluster::of(3).start().await;
    let values = (0..6).map(|key| put([key], vec![key; VALUE_BYTES]));
    cluster[1].kv().apply(batch(values)).await?;

    // The last two go down with no quorum left.
    for id in 1..=3 {
        let mut kv = cluster[id].kv();
        if id == 1 {
            kv.begin_txn().await?;
        }
        let _never_read = kv.scan(v1::ScanRequest { stale: true, ..Default::default() }).await?;
        let exit = cluster[id].terminate().await;
        assert_eq!(exit.code(), Some(0), "node {id}: {exit}");
    }
    cluster.start_all().await;
    assert_eq!(cluster.agreed_contents().await.len(), 6);
    Ok(())
}

#[tokio::test]
async fn sigterm_ends_a_node_that_is_still_waiting_for_its_peers() {
    let mut cluster = Cluster::of(3).stopped();
    cluster[1].start();
    assert_waits_for_peers(&cluster[1]).await;
    assert_eq!(cluster[1].terminate().await.code(), Some(0));
}

#[tokio::test]
async fn timestamps_rise_across_leaders_and_restarts() -> Result<()> {
    /// Commits through each node in turn, each time above all that was handed out before.
    async fn commit_above(cluster: &Cluster, last: &mut Timestamp) -> Result<()> {
        cluster.leader().await;
        for node in cluster.up() {
            let committed = node.kv().set("key", "value").await?;
            assert!(committed > *last, "node {} gave {committed} after {last}", node.id());
            *last = node.kv().now().await?.snapshot.into();
            assert!(*last >= committed);
        }
        Ok(())
    }

    let mut cluster = Cluster::of(3).start().await;
    let mut last = Timestamp::ZERO;
    commit_above(&cluster, &mut last).await?;

    let leader = cluster.leader().await;
    cluster[leader].kill();
    commit_above(&cluster, &mut last).await?;

    cluster.kill_all();
    cluster.start_all().await;
    commit_above(&cluster, &mut last).await?;

    for id in 1..=3 {
        cluster[id].terminate().await;
    }
    cluster.start_all().await;
    commit_above(&cluster, &mut last).await
}
