//! What a read sees: the latest commit, a past time, or one node's own state.

use std::time::Duration;

use anyhow::Result;
use neap_cluster_tests::{
    Cluster,
    stub::{View, refusal},
};
use neap_proto::{
    ErrorKind, Timestamp,
    v1::{self, delete_request::Keys, status_response::Health},
};

#[tokio::test]
async fn every_node_reads_what_any_node_just_acknowledged() -> Result<()> {
    let cluster = Cluster::of(3).start().await;
    let mut stubs: Vec<_> = cluster.nodes().iter().map(|node| node.kv()).collect();
    for round in 0..90 {
        let (writer, reader) = (round % 3, round / 3 % 3);
        stubs[writer].set("key", round.to_string()).await?;
        assert_eq!(stubs[reader].read("key", View::Latest).await?, Some(round.to_string()));
    }
    Ok(())
}

#[tokio::test]
async fn a_read_at_a_past_time_sees_that_time_on_every_node() -> Result<()> {
    let cluster = Cluster::of(3).start().await;
    let mut kv = cluster[1].kv();
    let created = kv.set("key", "first").await?;
    let emptied = kv.set("key", "").await?;
    let delete = v1::DeleteRequest { keys: Some(Keys::Key("key".into())), ..Default::default() };
    let deleted = Timestamp::from(kv.delete(delete).await?.into_inner().timestamp);
    let before = |timestamp: Timestamp| Timestamp::from(timestamp.get() - 1);

    for node in cluster.nodes() {
        let mut kv = node.kv();
        for (at, expected) in [
            (deleted, None),
            (before(deleted), Some("")),
            (emptied, Some("")),
            (before(emptied), Some("first")),
            (created, Some("first")),
            (before(created), None),
        ] {
            assert_eq!(kv.read("key", View::At(at)).await?.as_deref(), expected, "at {at}");
        }
        let begin = v1::BeginRequest { at: Some(created.get()), ..Default::default() };
        let txn = kv.begin(begin).await?.into_inner().txn;
        assert_eq!(kv.read("key", View::Txn(&txn)).await?.as_deref(), Some("first"));
    }
    Ok(())
}

#[tokio::test]
async fn a_read_at_cluster_time_is_repeatable_and_one_ahead_of_it_is_refused() -> Result<()> {
    let cluster = Cluster::of(3).start().await;
    for node in cluster.nodes() {
        let mut kv = node.kv();
        kv.set("key", "before").await?;
        // Cluster time is ahead of all that has been applied, so no later commit may slip under it.
        let now = Timestamp::from(kv.now().await?.cluster_time);
        assert_eq!(kv.read("key", View::At(now)).await?.as_deref(), Some("before"));
        assert!(kv.set("key", "after").await? > now);
        assert_eq!(kv.read("key", View::At(now)).await?.as_deref(), Some("before"));

        let future = now.saturating_add(Duration::from_secs(3600));
        for at in [future, Timestamp::MAX] {
            assert_eq!(refusal(kv.read("key", View::At(at)).await).kind(), ErrorKind::Invalid);
        }
        assert!(kv.set("key", "last").await? < future, "the refused read moved the clock");
    }
    Ok(())
}

#[tokio::test]
async fn without_a_quorum_only_stale_reads_work() -> Result<()> {
    let mut cluster = Cluster::of(3).start().await;
    let (leader, followers) = cluster.roles().await;
    let mut kv = cluster[leader].kv();
    kv.set("key", "value").await?;

    // The leader is the harder survivor, since it has to doubt itself.
    followers.iter().for_each(|&id| cluster[id].kill());
    assert_eq!(refusal(kv.read("key", View::Latest).await).kind(), ErrorKind::Unavailable);
    assert_eq!(kv.read("key", View::Stale).await?.as_deref(), Some("value"));
    assert_eq!(kv.entries(v1::ScanRequest { stale: true, ..Default::default() }).await?.len(), 1);
    assert_eq!(cluster[leader].cluster_status().await?.health(), Health::Unavailable);

    assert_eq!(cluster[leader].cli(&["get", "key", "--stale"]).await.success(), "value");
    assert_eq!(cluster[leader].cli(&["status"]).await.code, Some(5));

    cluster[followers[0]].start();
    cluster.leader().await;
    assert_eq!(kv.read("key", View::Latest).await?.as_deref(), Some("value"));
    Ok(())
}
