//! One clock that is an hour ahead reaches neither timestamps nor the watermark, and shows in `status`.
//! When all of them were ahead, time goes on.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use anyhow::{Result, ensure};
use neap_client::status::Health;
use neap_cluster_tests::{Cluster, NodeId, stub::View, wait_for};
use neap_proto::Timestamp;
use serde_json::Value;

use crate::checks::member;

/// Commits through every node, and checks all that the cluster derives from time.
async fn assert_true_time(cluster: &Cluster, first: Timestamp) -> Result<()> {
    let leader = cluster.leader().await;
    // By then the leader has proposed a watermark of its own.
    let now = cluster[leader].kv().set("key", "value").await?;
    cluster.wait_until_older(now, Duration::from_secs(1)).await;
    let half_way = SystemTime::now().duration_since(UNIX_EPOCH)? + Duration::from_secs(1800);
    let half_way = Timestamp::from_unix_ms(half_way.as_millis() as u64);
    for node in cluster.up() {
        let mut kv = node.kv();
        let txn = kv.begin_txn().await?.txn;
        kv.set_in(&txn, "key", "value").await?;
        assert!(kv.commit_txn(&txn).await? < half_way);
        assert!(cluster.client_of(&[node.id()]).await.put("key", "value").await? < half_way);
        assert!(kv.now().await?.cluster_time < half_way.get());
        assert!(node.status().await?.watermark < first.get());
        assert_eq!(kv.read("key", View::At(first)).await?.as_deref(), Some("first"));
    }
    Ok(())
}

async fn assert_shows_skew(cluster: &Cluster, wild: NodeId) {
    wait_for("the skew to show", async || {
        let status: Value = serde_json::from_str(&cluster.cli(&["status", "--json"]).await.stdout)?;
        for id in 1..=3 {
            let skew_ms = status["nodes"][id as usize - 1]["clock_skew_ms"].as_f64();
            let minutes = skew_ms.map(|ms| (ms / 60e3).round());
            ensure!(minutes == Some(if id == wild { 60.0 } else { 0.0 }), "{status}");
        }
        let text = cluster.cli(&["status"]).await.stdout;
        ensure!(text.contains(&format!("the clock of node {wild} is 1h ahead")), "{text}");
        Ok(())
    })
    .await
}

#[tokio::test]
#[ignore = "needs libfaketime"]
async fn a_clock_an_hour_ahead_moves_nothing_on_a_follower_or_the_leader() -> Result<()> {
    let mut cluster = Cluster::of(3).fake_clocks().start().await;
    let (leader, followers) = cluster.roles().await;
    let wild = followers[0];
    let first = cluster[leader].kv().set("key", "first").await?;

    cluster[wild].skew_clock(3600);
    assert_shows_skew(&cluster, wild).await;
    assert_true_time(&cluster, first).await?;

    member(&cluster, "transfer-leader", wild).await.success();
    assert_shows_skew(&cluster, wild).await;
    assert_true_time(&cluster, first).await?;

    // Started afresh, with only one true clock to set against its own.
    cluster.kill_all();
    cluster[wild].start();
    cluster[leader].start();
    cluster.leader().await;
    member(&cluster, "transfer-leader", wild).await.success();
    assert_true_time(&cluster, first).await
}

#[tokio::test]
#[ignore = "needs libfaketime"]
async fn ttls_and_the_watermark_go_on_after_every_clock_was_an_hour_ahead() -> Result<()> {
    let cluster = Cluster::of(3).fake_clocks().flag("--history", "5s").start().await;
    let db = cluster.client().await;
    let before = db.put("key", "before").await?;
    cluster.up().for_each(|node| node.skew_clock(3600));
    cluster.wait_until_older(before, Duration::from_secs(3600)).await;
    cluster.up().for_each(|node| node.skew_clock(0));
    cluster.wait_for_health(1, Health::Degraded, &["ahead of the clocks"]).await;
    // The status tells of it as soon as any node has heard the corrected clocks.
    wait_for("this node to hear them too", async || {
        ensure!(cluster[1].metric("neap_timestamps_ahead_seconds").await? > 3500.0);
        Ok(())
    })
    .await;

    let written = db.put_with_ttl("brief", "value", Duration::from_secs(2)).await?;
    db.transfer_leader(None).await?;
    wait_for("the key to expire", async || {
        ensure!(db.get("brief").await?.is_none());
        Ok(())
    })
    .await;
    cluster.wait_for_watermark(written).await;
    assert_eq!(cluster[1].http("GET", "/readyz", None).await?.0, 200);
    Ok(())
}
