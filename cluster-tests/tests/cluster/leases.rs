//! Leases: their keys, their owners, their cost, and their time through failovers, outages and backups.

use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use futures::{StreamExt, TryStreamExt, stream};
use neap_client::{Client, ErrorKind, KeyRange, Rights};
use neap_cluster_tests::{Cluster, wait_for, within_patience};
use tokio::time::sleep;

use crate::checks::assert_fails;

const SECOND: Duration = Duration::from_secs(1);
const LONG: Duration = Duration::from_secs(600);

async fn wait_until_gone(db: &Client, key: &str) {
    wait_for("a lease to lapse", async || {
        ensure!(db.get(key).await?.is_none(), "{key} is still there");
        Ok(())
    })
    .await
}

#[tokio::test]
async fn keys_go_in_one_commit_when_their_lease_lapses_and_no_sooner() -> Result<()> {
    let cluster = Cluster::of(3).start().await;
    let db = cluster.client_of(&cluster.roles().await.1).await;
    let (sent, lease) = (Instant::now(), db.grant_lease(4 * SECOND).await?);
    let batch = neap_client::Batch::new().put_with_lease("a", "", lease);
    let written = db.write(batch.put_with_lease("b", "", lease)).await?;
    let mut watch = db.watch_after(KeyRange::all(), written).await?;
    let deleted = loop {
        let commit = within_patience("the lapse", watch.try_next()).await?.expect("it goes on");
        if !commit.events.is_empty() {
            break commit.events;
        }
    };
    assert!(sent.elapsed() >= 4 * SECOND, "it lapsed early");
    assert!(deleted.len() == 2 && deleted.iter().all(|event| event.value.is_none()));
    assert_eq!(db.renew_lease(lease).await.unwrap_err().kind(), ErrorKind::Expired);
    assert_eq!(db.put_with_lease("a", "", lease).await.unwrap_err().kind(), ErrorKind::Expired);
    cluster.verify().await
}

#[tokio::test]
async fn renewing_ten_thousand_leases_costs_the_log_nothing() -> Result<()> {
    const LEASES: usize = 10_000;
    let cluster = Cluster::of(1).start().await;
    let db = cluster.client().await;
    let grants = stream::iter(0..LEASES).map(|_| db.grant_lease(LONG));
    let leases: Vec<_> = grants.buffer_unordered(128).try_collect().await?;
    let written = db.put_with_lease("key", "", leases[0]).await?;
    db.renew_lease(leases[0]).await?;

    let (before, began) = (cluster[1].status().await?.applied_index, Instant::now());
    let renewals = stream::iter(&leases).map(|&lease| db.renew_lease(lease));
    renewals.buffer_unordered(128).try_for_each(async |_| Ok(())).await?;
    let entries = cluster[1].status().await?.applied_index - before;
    // The watermark moves through the log, at most twice a second.
    assert!(entries <= 2 * began.elapsed().as_secs() + 2, "{entries} entries were logged");
    assert_eq!(db.get_entry("key").await?.map(|entry| entry.version), Some(written));
    assert_eq!(db.leases().await?.len(), LEASES);
    Ok(())
}

#[tokio::test]
async fn a_session_is_told_of_an_outage_and_outlasts_it() -> Result<()> {
    let mut cluster = Cluster::of(3).start().await;
    let db = cluster.client().await;
    let (ttl, (_, followers)) = (5 * SECOND, cluster.roles().await);
    let session = db.session(ttl).await?;
    let lock = session.lock("lock").await?;
    db.put_with_lease("unrenewed", "", db.grant_lease(ttl).await?).await?;

    // First the leader stays up without its quorum, and then no node does.
    for whole in [false, true] {
        followers.iter().for_each(|&id| cluster[id].freeze());
        if whole {
            cluster.kill_all();
        }
        let why = within_patience("the session to doubt", session.lost()).await;
        assert_eq!(why.kind(), ErrorKind::Expired);
        sleep(ttl / 2).await;
        match whole {
            true => cluster.start_all().await,
            false => followers.iter().for_each(|&id| cluster[id].thaw()),
        }
        wait_for("a renewal", async || {
            ensure!(session.is_live(), "{}", session.lost().await);
            Ok(())
        })
        .await;
        lock.proclaim("still held").await?;
    }
    wait_until_gone(&db, "unrenewed").await;
    Ok(())
}

#[tokio::test]
async fn a_lease_belongs_to_the_token_that_made_it() -> Result<()> {
    let cluster = Cluster::of(1).tokens().start().await;
    let root = cluster.client().await;
    let client = async |name, write: &[&'static str]| {
        let (read, write) = (vec!["app/".into()], write.iter().map(|&key| key.into()).collect());
        let token = root.create_token(name, Rights { read, write, ..Rights::default() }).await?;
        anyhow::Ok(
            cluster.credentials().with_token(Some(&token)).client(&cluster.endpoints()).await,
        )
    };
    let (owner, other) = (client("owner", &["app/"]).await?, client("other", &["app/"]).await?);
    let lease = owner.grant_lease(LONG).await?;
    owner.put_with_lease("app/key", "", lease).await?;
    let denied = [
        other.renew_lease(lease).await.err(),
        other.revoke_lease(lease).await.err(),
        other.put_with_lease("app/other", "", lease).await.err(),
        client("reader", &[]).await?.grant_lease(LONG).await.err(),
    ];
    for error in denied {
        assert_eq!(error.map(|error| error.kind()), Some(ErrorKind::PermissionDenied));
    }
    assert_eq!((owner.leases().await?.len(), other.leases().await?.len()), (1, 0));
    assert_eq!(root.leases().await?[0].owner.as_deref(), Some("owner"));
    root.revoke_lease(lease).await?;
    assert_eq!(owner.get("app/key").await?, None);
    Ok(())
}

#[tokio::test]
async fn a_backup_keeps_leases_and_a_restore_gives_each_its_full_time() -> Result<()> {
    let (source, target) = (Cluster::of(1).start().await, Cluster::of(1).start().await);
    let (db, restored) = (source.client().await, target.client().await);
    let (short, long) = (db.session(3 * SECOND).await?, db.grant_lease(LONG).await?);
    db.put_with_lease("short", "", short.lease()).await?;
    db.put_with_lease("long", "", long).await?;
    let backup = db.snapshot().await?.backup(source.dir().join("backup"), |_| ()).await?;

    let began = Instant::now();
    restored.restore(&backup, |_| ()).await?;
    wait_until_gone(&restored, "short").await;
    assert!(began.elapsed() >= 3 * SECOND, "it lapsed early");
    assert_eq!(restored.get_entry("long").await?.and_then(|entry| entry.lease), Some(long));
    assert_eq!(restored.renew_lease(long).await?, LONG);
    restored.revoke_lease(long).await?;
    assert_eq!(restored.count(KeyRange::all()).await?, 0);
    Ok(())
}

#[tokio::test]
async fn the_cli_grants_uses_renews_lists_and_revokes() {
    let cluster = Cluster::of(1).start().await;
    let granted = cluster.cli(&["lease", "grant", "10m"]).await;
    let id = granted.success();
    cluster.cli(&["put", "plain", "1", "--lease", id]).await.success();
    let begun = cluster.cli(&["begin"]).await;
    let txn = begun.success();
    assert_eq!(cluster.cli(&["get", "plain", "--for-update", "--txn", txn]).await.success(), "1");
    cluster.cli(&["put", "inside", "1", "--lease", id, "--txn", txn]).await.success();
    cluster.cli(&["commit", "--txn", txn]).await.success();
    assert_eq!(cluster.cli(&["lease", "renew", id]).await.success(), "renewed for 10m");
    let listed = cluster.cli(&["lease", "list", "--json"]).await;
    assert!(listed.success().contains(id) && listed.stdout.contains(r#""keys":2"#), "{listed:?}");

    cluster.cli(&["lease", "revoke", id]).await.success();
    assert_eq!(cluster.cli(&["count"]).await.success(), "0");
    for arguments in [&["lease", "renew", id][..], &["put", "late", "1", "--lease", id]] {
        assert_fails(cluster.cli(arguments).await, 4, "has expired");
    }
    assert_fails(cluster.cli(&["lease", "grant", "10ms"]).await, 2, "1s");
}
