//! A commit that is sent again applies once: while its outcome is kept, and after it is forgotten.

use std::time::Duration;

use anyhow::{Context, Result, ensure};
use neap_client::{Client, Entry};
use neap_cluster_tests::{
    Cluster, PATIENCE, Proxy,
    stub::{View, refusal},
    wait_for,
};
use neap_proto::{
    ErrorKind, Timestamp,
    v1::{self, kv_client::KvClient, resolve_response::Resolution},
};

use crate::{
    checks::{assert_verified, member, outrun_the_log},
    exactly_once::update,
};

/// Waits for a commit whose reply the proxy holds, writes over it, and drops the reply.
async fn lose_reply(db: &Client, proxy: &Proxy, value: &str) -> Result<Timestamp> {
    let Entry { version, .. } = wait_for("the commit to apply", async || {
        db.get_entry("key").await?.filter(|entry| entry.value == value).context("not yet")
    })
    .await;
    db.put("key", "later").await?;
    proxy.drop_held();
    Ok(version)
}

/// One transaction of each kind. Both read the key that they write, so a copy that was validated
/// afresh would conflict.
struct Commits {
    client_held: (v1::WriteRequest, Timestamp),
    server_held: (String, Timestamp),
}

impl Commits {
    /// Commits them through the leader, and loses the replies.
    async fn unconfirmed(cluster: &Cluster) -> Result<Self> {
        let leader = &cluster[cluster.leader().await];
        let (db, proxy, mut kv) =
            (cluster.client_of(&[leader.id()]).await, leader.proxy(), leader.kv());
        let deaf = async || {
            let mut deaf = KvClient::connect(format!("http://{}", proxy.endpoint())).await?;
            deaf.take_snapshot(v1::TakeSnapshotRequest::default()).await?;
            proxy.hold_replies();
            anyhow::Ok(deaf)
        };

        let (request, mut stub) = (update(&mut kv, "client-held").await?, deaf().await?);
        let (reply, first) =
            tokio::join!(stub.write(request.clone()), lose_reply(&db, &proxy, "client-held"));
        ensure!(reply.is_err(), "the reply arrived");

        let (txn, mut stub) = (kv.begin_txn().await?.txn, deaf().await?);
        kv.read("key", View::Txn(&txn)).await?;
        kv.set_in(&txn, "key", "server-held").await?;
        let commit = stub.commit(v1::CommitRequest { txn: txn.clone() });
        let (reply, second) = tokio::join!(commit, lose_reply(&db, &proxy, "server-held"));
        ensure!(reply.is_err(), "the reply arrived");
        Ok(Self { client_held: (request, first?), server_held: (txn, second?) })
    }

    async fn resend(&self, cluster: &Cluster) -> Result<()> {
        let Self { client_held: (request, first), server_held: (txn, second) } = self;
        cluster.leader().await;
        for node in cluster.up() {
            let mut kv = node.kv();
            assert_eq!(kv.apply(request.clone()).await?, *first);
            assert_eq!(
                kv.outcome(&request.request_id).await?,
                (Resolution::Committed, first.get())
            );
            assert_eq!(kv.commit_txn(txn).await?, *second);
            assert_eq!(kv.read("key", View::Latest).await?.as_deref(), Some("later"));
        }
        Ok(())
    }
}

#[tokio::test]
async fn a_lost_reply_is_given_again_after_a_snapshot_a_new_leader_and_a_restart() -> Result<()> {
    let mut cluster = Cluster::of(3).flag("--log-retain", "64KiB").start().await;
    let (leader, followers) = cluster.roles().await;
    let absent = followers[0];
    cluster[absent].kill();
    let commits = Commits::unconfirmed(&cluster).await?;
    commits.resend(&cluster).await?;

    // The new leader knows of the commits only from a snapshot.
    outrun_the_log(&cluster).await?;
    cluster.start_all().await;
    member(&cluster, "transfer-leader", absent).await.success();
    assert!(cluster[absent].log().contains("received a copy of the state"));
    cluster[leader].kill();
    commits.resend(&cluster).await?;

    cluster.kill_all();
    cluster.start_all().await;
    commits.resend(&cluster).await?;
    assert_verified(&cluster).await;
    Ok(())
}

#[tokio::test]
async fn the_rust_client_learns_the_first_timestamp_when_a_reply_is_lost() -> Result<()> {
    let cluster = Cluster::of(1).start().await;
    let (direct, proxy) = (cluster.client().await, cluster[1].proxy());
    let db = Client::builder([proxy.endpoint()]).timeout(PATIENCE).connect().await?;
    let txn = db.begin().await?;
    txn.get("key").await?;
    txn.put("key", "first")?;
    proxy.hold_replies();
    let (told, applied) = tokio::join!(txn.commit(), lose_reply(&direct, &proxy, "first"));
    assert_eq!(told?, applied?);
    assert_eq!(direct.get("key").await?, Some("later".into()));
    Ok(())
}

#[tokio::test]
#[ignore = "needs libfaketime"]
async fn a_copy_that_arrives_after_its_outcome_is_forgotten_is_refused() -> Result<()> {
    // A server-held transaction's id carries the end of its lifetime.
    let mut cluster = Cluster::of(3).fake_clocks().flag("--txn-lifetime", "2m").start().await;
    let Commits { client_held: (request, _), server_held: (txn, last) } =
        Commits::unconfirmed(&cluster).await?;
    // With nothing to validate, only its id stands between this one and the later value.
    let blind = v1::WriteRequest { reads: None, ..update(&mut cluster[1].kv(), "blind").await? };
    cluster[1].kv().apply(blind.clone()).await?;
    let later = cluster[1].kv().set("key", "later").await?;

    cluster.nodes().iter().for_each(|node| node.skew_clock(20 * 60));
    cluster.wait_until_older(last, Duration::from_secs(19 * 60)).await;
    cluster.cli(&["gc"]).await.success();
    cluster.kill_all();
    cluster.start_all().await;

    for node in cluster.nodes() {
        let mut kv = node.kv();
        for copy in [&request, &blind] {
            assert_eq!(refusal(kv.apply(copy.clone()).await).kind(), ErrorKind::StaleRequestId);
            assert_eq!(kv.outcome(&copy.request_id).await?.0, Resolution::TooOld);
        }
        // It did commit, so it may not be called failed.
        assert_eq!(refusal(kv.commit_txn(&txn).await).kind(), ErrorKind::OutcomeUnknown);
    }
    let kept = cluster.agreed_contents().await.remove(0);
    assert_eq!((&*kept.value, kept.version), (&b"later"[..], later.get()));
    Ok(())
}
