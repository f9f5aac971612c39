//! The operator changes who belongs to a cluster and who leads it, while it serves.

use std::time::Duration;

use anyhow::Result;
use neap_cluster_tests::{
    Cluster,
    stub::{View, refusal},
};
use neap_proto::{
    ErrorKind,
    v1::{self, change_members_request::Change, node_status::Role},
};

use crate::{
    checks::{
        add_learner, add_voter, assert_exits, assert_fails, assert_members, assert_verified,
        member, outrun_the_log,
    },
    traffic::Traffic,
};

#[tokio::test]
async fn one_node_grows_to_three_and_no_call_fails() -> Result<()> {
    let mut cluster = Cluster::of(1).flag("--log-retain", "64KiB").start().await;
    let traffic = Traffic::start(cluster.endpoints()).await?;
    traffic.flow().await;
    // The second node gets the log from its start, and the third a snapshot.
    add_voter(&mut cluster).await;
    outrun_the_log(&cluster).await?;
    add_voter(&mut cluster).await;
    traffic.finish().await?;
    assert_members(&cluster, &[1, 2, 3], &[]).await;
    assert_verified(&cluster).await;

    let contents = cluster.agreed_contents().await;
    cluster[1].kill();
    assert!(cluster.agreed_contents().await == contents);
    // It keeps the flags that it had when it was alone.
    cluster[1].unset_flag("--peers");
    cluster.start_all().await;
    assert_verified(&cluster).await;
    Ok(())
}

#[tokio::test]
async fn a_learner_serves_calls_and_counts_for_no_quorum() -> Result<()> {
    let mut cluster = Cluster::of(1).start().await;
    let learner = add_learner(&mut cluster).await;
    cluster.start_all().await;
    assert_members(&cluster, &[1], &[learner]).await;
    assert_eq!(cluster[learner].status().await?.role(), Role::Learner);
    let (mut voter, mut replica) = (cluster[1].kv(), cluster[learner].kv());
    for round in 0..20 {
        voter.set("key", round.to_string()).await?;
        assert_eq!(replica.read("key", View::Latest).await?, Some(round.to_string()));
    }
    replica.set("key", "through the learner").await?;
    assert_fails(member(&cluster, "transfer-leader", learner).await, 2, "not a voter");
    assert_fails(member(&cluster, "remove", 1).await, 2, "quorum");

    cluster[learner].kill();
    voter.set("key", "without the learner").await?;
    cluster.start_all().await;

    cluster[1].kill();
    let mut replica = cluster[learner].kv();
    assert_eq!(replica.read("key", View::Stale).await?.as_deref(), Some("without the learner"));
    let mut read = tonic::Request::new(Default::default());
    read.set_timeout(Duration::from_secs(3));
    assert_eq!(refusal(replica.take_snapshot(read).await).kind(), ErrorKind::Unavailable);
    assert_eq!(cluster[learner].status().await?.role(), Role::Learner);
    Ok(())
}

#[tokio::test]
async fn unsafe_changes_are_refused_and_change_nothing() -> Result<()> {
    let mut cluster = Cluster::of(3).start().await;
    let (leader, followers) = cluster.roles().await;
    let (live, dead) = (followers[0], followers[1]);

    // At once, while the dead node's last heartbeat is still fresh.
    cluster[dead].kill();
    assert_fails(member(&cluster, "remove", live).await, 2, "would lose the quorum");
    assert_fails(member(&cluster, "remove", leader).await, 2, "would lose the quorum");
    let transfer = ["member", "transfer-leader", &dead.to_string(), "--timeout", "3s"];
    assert_fails(cluster[leader].cli(&transfer).await, 5, "down or behind");

    let learner = add_learner(&mut cluster).await;
    let promote = ["member", "promote", &learner.to_string(), "--timeout", "3s"];
    assert_fails(cluster[leader].cli(&promote).await, 5, "not running");
    cluster[learner].start();
    cluster.leader().await;
    cluster[learner].kill();
    assert_fails(cluster[leader].cli(&promote).await, 5, "not running");
    assert_members(&cluster, &[1, 2, 3], &[learner]).await;

    let address = cluster[learner].peer_address().to_string();
    let add = async |id: &str, address: &str| cluster.cli(&["member", "add", id, address]).await;
    add(&learner.to_string(), &address).await.success();
    assert_fails(add("9", &address).await, 2, "a member already");
    member(&cluster, "remove", learner).await.success();
    member(&cluster, "remove", learner).await.success();
    assert_fails(add(&learner.to_string(), &address).await, 2, "never used again");
    assert_fails(add(&dead.to_string(), &address).await, 2, "a member already");
    assert_fails(add("0", &address).await, 2, "above 0");
    assert_fails(add("9", "no port").await, 2, "HOST:PORT");
    for verb in ["remove", "promote"] {
        assert_fails(member(&cluster, verb, 9).await, 2, "not a member");
    }

    assert_members(&cluster, &[1, 2, 3], &[]).await;
    cluster[live].kv().set("key", "value").await?;
    Ok(())
}

#[tokio::test]
async fn a_learner_that_has_just_died_is_not_promoted() -> Result<()> {
    // As the second voter it would take the quorum with it, for good.
    let mut cluster = Cluster::of(1).start().await;
    let learner = add_learner(&mut cluster).await;
    cluster.start_all().await;
    cluster[learner].freeze();
    let promote = Change::Promote(learner);
    let mut request = tonic::Request::new(v1::ChangeMembersRequest { change: Some(promote) });
    request.set_timeout(Duration::from_secs(3));
    assert_eq!(
        refusal(cluster[1].admin().change_members(request).await).kind(),
        ErrorKind::Unavailable
    );
    assert_members(&cluster, &[1], &[learner]).await;
    cluster[1].kv().set("key", "value").await?;
    Ok(())
}

#[tokio::test]
async fn leaders_are_removed_down_to_one_node_and_no_call_fails() -> Result<()> {
    let mut cluster = Cluster::of(3).start().await;
    let traffic = Traffic::start(cluster.endpoints()).await?;
    for _ in 0..2 {
        traffic.flow().await;
        let (leader, rest) = cluster.roles().await;
        // Through the node itself, which has to answer before it goes.
        let remove = ["member", "remove", &leader.to_string(), "--timeout", "60s"];
        cluster[leader].cli(&remove).await.success();
        assert_exits(&mut cluster[leader], 2, &["was removed", "neap member add"]).await;
        assert_members(&cluster, &rest, &[]).await;
    }
    traffic.finish().await?;
    assert_fails(member(&cluster, "remove", cluster.leader().await).await, 2, "quorum");
    assert_fails(cluster.cli(&["member", "transfer-leader"]).await, 2, "no other voter");
    Ok(())
}

#[tokio::test]
async fn the_lead_moves_where_it_is_told_and_no_call_fails() -> Result<()> {
    let cluster = Cluster::of(3).start().await;
    let traffic = Traffic::start(cluster.endpoints()).await?;
    for id in [2, 3, 3, 1] {
        assert_eq!(
            member(&cluster, "transfer-leader", id).await.success(),
            format!("node {id} leads")
        );
        assert_eq!(cluster.leader().await, id);
        traffic.flow().await;
    }
    for node in cluster.nodes() {
        let before = cluster.leader().await;
        let moved = node.cli(&["member", "transfer-leader", "--timeout", "60s"]).await;
        let after = cluster.leader().await;
        assert_eq!(moved.success(), format!("node {after} leads"));
        assert_ne!(after, before);
    }
    traffic.finish().await
}

#[tokio::test]
async fn a_dead_node_is_replaced() -> Result<()> {
    let mut cluster = Cluster::of(3).flag("--log-retain", "64KiB").start().await;
    let (dead, rest) = cluster.roles().await;
    cluster[dead].kill();
    outrun_the_log(&cluster).await?;

    let traffic = Traffic::start(cluster.endpoints()).await?;
    member(&cluster, "remove", dead).await.success();
    let new = add_voter(&mut cluster).await;
    traffic.finish().await?;
    assert_members(&cluster, &[rest[0], rest[1], new], &[]).await;
    assert_verified(&cluster).await;

    // Now the quorum needs the new node.
    cluster[rest[0]].kill();
    cluster.leader().await;
    cluster[new].kv().set("key", "value").await?;
    Ok(())
}

#[tokio::test]
async fn a_rolling_restart_fails_no_call() -> Result<()> {
    // An election that waited for this timeout would outlast the client's.
    let builder = Cluster::of(3).flag("--election-timeout", "4s");
    let mut cluster = builder.flag("--log-retain", "1MiB").start().await;
    let traffic = Traffic::start(cluster.endpoints()).await?;
    for turn in 0..6 {
        traffic.flow().await;
        let id = if turn < 3 { turn + 1 } else { cluster.leader().await };
        assert_eq!(cluster[id].terminate().await.code(), Some(0));
        traffic.flow().await;
        cluster.start_all().await;
    }
    traffic.finish().await?;
    assert_verified(&cluster).await;
    Ok(())
}
