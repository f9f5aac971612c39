//! A node whose disk hangs, is slow or fails costs the others nothing, and shows in `status`.

use std::time::Duration;

use anyhow::{Result, ensure};
use neap_client::status::Health;
use neap_cluster_tests::{Ailment, Cluster, NodeId, wait_for};

use crate::checks::{assert_exits, assert_fails, member};

async fn assert_shows_as_sick(cluster: &Cluster, sick: NodeId, saying: &str) -> Result<()> {
    let saying = format!("node {sick} has been unable to {saying}");
    for asked in cluster.up() {
        cluster.wait_for_health(asked.id(), Health::Degraded, &[&saying]).await;
    }
    let (code, page) = cluster[sick].http("GET", "/readyz", None).await?;
    assert!(code == 503 && page.contains(&saying), "{page}");
    assert!(cluster[sick].http("GET", "/overview.json", None).await?.1.contains(r#""sick":true"#));
    assert_eq!(cluster[sick].metric("neap_sick").await?, 1.0);
    Ok(())
}

async fn leader_gives_up(part: &str, ailment: Ailment, saying: &str) -> Result<()> {
    let cluster = Cluster::of(3).sick_disks().flag("--cache", "16MiB").start().await;
    let (leader, followers) = cluster.roles().await;
    let db = cluster.client_of(&[leader, followers[0]]).await;
    cluster[leader].afflict_disk(part, ailment);
    // More than a node can apply without its disk.
    for n in 0..120_u8 {
        db.put(format!("key/{n}"), vec![n; 256 << 10]).await?;
    }
    assert_shows_as_sick(&cluster, leader, saying).await?;
    wait_for("another node to lead", async || {
        let now = cluster[leader].cluster_status().await?.leader;
        ensure!(now.is_some_and(|now| now != leader), "{now:?} does");
        Ok(())
    })
    .await;
    assert!(db.get("key/119").await?.is_some());

    cluster[leader].cure_disk();
    cluster.wait_for_health(leader, Health::Healthy, &[]).await;
    cluster.verify().await
}

#[tokio::test]
async fn a_leader_whose_syncs_hang_gives_up_the_lead() -> Result<()> {
    leader_gives_up("", Ailment::HungSyncs, "sync its log").await
}

#[tokio::test]
async fn a_leader_whose_apply_is_stuck_gives_up_the_lead() -> Result<()> {
    leader_gives_up("state", Ailment::HungWrites, "apply the log").await
}

#[tokio::test]
async fn a_leader_whose_syncs_hang_gives_up_the_lead_though_it_hears_only_one_follower()
-> Result<()> {
    let cluster = Cluster::of(3).proxied().sick_disks().start().await;
    let (leader, followers) = cluster.roles().await;
    let db = cluster.client_of(&followers).await;
    cluster.network().cut(leader, followers[0]);
    cluster[leader].afflict_disk("", Ailment::HungSyncs);
    // Neither the leader and the follower that it hears can commit this, nor the other follower win a vote.
    db.put("key", "1").await?;
    let now = cluster[followers[1]].cluster_status().await?.leader;
    assert!(now.is_some_and(|now| now != leader), "{now:?} leads");
    Ok(())
}

#[tokio::test]
async fn a_follower_whose_syncs_hang_does_not_count_towards_a_quorum_or_hold_the_watermark()
-> Result<()> {
    let mut cluster = Cluster::of(3).sick_disks().flag("--history", "5s").start().await;
    let (leader, followers) = cluster.roles().await;
    let (hung, other) = (followers[0], followers[1]);
    cluster[hung].afflict_disk("", Ailment::HungSyncs);
    // At once, before the hang can have been noticed.
    assert_fails(member(&cluster, "remove", other).await, 2, &format!("Node {hung} is sick"));
    let transfer =
        cluster.cli(&["member", "transfer-leader", &hung.to_string(), "--timeout", "2s"]).await;
    assert_fails(transfer, 5, "");
    assert_shows_as_sick(&cluster, hung, "sync its log").await?;

    let db = cluster.client_of(&[leader]).await;
    let mut written = db.put("key", "0").await?;
    // More than it takes in without a sync.
    for n in 1..100 {
        written = db.put("key", n.to_string()).await?;
    }
    wait_for("the watermark to move on", async || {
        ensure!(cluster[leader].status().await?.watermark > written.get());
        Ok(())
    })
    .await;

    // With no sound majority left, reads still pass their barrier, but no write can commit.
    cluster[other].kill();
    cluster.wait_for_health(leader, Health::Unavailable, &["a write did not commit"]).await;
    cluster[hung].cure_disk();
    db.put("key", "again").await?;
    Ok(())
}

#[tokio::test]
async fn a_leader_is_elected_although_every_sync_is_slower_than_the_election_timeout() -> Result<()>
{
    let mut cluster = Cluster::of(3).sick_disks().default_timeouts().start().await;
    let db = cluster.client().await;
    cluster
        .up()
        .for_each(|node| node.afflict_disk("", Ailment::SlowSyncs(Duration::from_millis(450))));
    let leader = cluster.leader().await;
    cluster[leader].kill();
    db.put("key", "without it").await?;
    cluster.start_all().await;
    db.put("key", "with it").await?;
    cluster.wait_for_health(leader, Health::Degraded, &["to sync its log"]).await;
    Ok(())
}

#[tokio::test]
async fn a_node_whose_disk_fails_stops_names_the_file_and_loses_nothing() -> Result<()> {
    let mut cluster = Cluster::of(3).sick_disks().start().await;
    let db = cluster.client().await;
    for (id, part, ailment) in [
        (1, "wal", Ailment::FailingSyncs),
        (1, "state", Ailment::FailingWrites),
        (2, "state", Ailment::FailingSyncs),
        // sled panics when it cannot sync as it closes.
        (1, "", Ailment::FailingSyncs),
    ] {
        cluster[id].afflict_disk(part, ailment);
        db.add("count", 1).await?;
        let path = cluster[id].data_dir().join(part).display().to_string();
        assert_exits(&mut cluster[id], 8, &[&path]).await;
        assert!(!cluster[id].log().contains("is damaged"));
        cluster[id].cure_disk();
        cluster.start_all().await;
    }
    assert_eq!(db.get("count").await?.as_deref(), Some(&b"4"[..]));
    cluster.verify().await
}
