//! Expiry is a commit like any other.

use std::time::Duration;

use anyhow::{Context, Result};
use futures::TryStreamExt;
use neap_client::{Commit, ErrorKind, Timestamp, Watch};
use neap_cluster_tests::{Cluster, within_patience};

use crate::checks::assert_fails;

pub async fn next_commit(watch: &mut Watch) -> Result<Commit> {
    let mut commits = watch.try_filter(|commit| std::future::ready(!commit.events.is_empty()));
    within_patience("a commit", commits.try_next()).await?.context("the watch ended")
}

#[tokio::test]
async fn an_expiry_is_watched_conflicts_and_outlives_the_leader() -> Result<()> {
    let mut cluster = Cluster::of(3).start().await;
    let db = cluster.client().await;
    let txn = db.begin_on_server(Default::default(), None).await?;
    cluster.cli(&["put", "session", "a", "--ttl", "3s", "--txn", txn.token()]).await.success();
    let written = txn.commit().await?;
    let reader = db.begin_at(Default::default(), written).await?;
    let expires_at = reader.get_entry("session").await?.context("absent")?.expires_at;
    assert_eq!(expires_at, Some(written.saturating_add(Duration::from_secs(3))));

    let mut watch = db.watch_after(.., written).await?;
    let leader = cluster.leader().await;
    cluster[leader].kill();
    let expiry = next_commit(&mut watch).await?;
    assert!(Some(expiry.timestamp) > expires_at, "it came early");
    assert_eq!((&expiry.events[0].key[..], &expiry.events[0].value), (&b"session"[..], &None));
    reader.put("other", "")?;
    let error = reader.commit().await.unwrap_err();
    assert_eq!((error.kind(), error.timestamp()), (ErrorKind::Conflict, Some(expiry.timestamp)));

    let history = cluster.cli(&["history", "session"]).await;
    let rows: Vec<Vec<_>> =
        history.success().lines().map(|line| line.split('\t').collect()).collect();
    let time = neap_proto::text::print_time;
    assert_eq!(rows[0], [&expiry.timestamp.to_string(), &time(expiry.timestamp), "delete"]);
    let expires = format!("expires {}", time(expires_at.unwrap_or(Timestamp::ZERO)));
    assert_eq!(rows[1..], [[&written.to_string(), &time(written), "put", "a", &expires]]);
    assert_fails(cluster.cli(&["history", "never"]).await, 1, "no kept version");
    assert_fails(cluster.cli(&["put", "k", "v", "--ttl", "0s"]).await, 2, "above zero");
    Ok(())
}

#[tokio::test]
#[ignore = "needs libfaketime"]
async fn a_leader_whose_clock_is_ahead_expires_nothing_early() -> Result<()> {
    let cluster = Cluster::of(3).fake_clocks().start().await;
    let db = cluster.client().await;
    let written = db.put_with_ttl("lock", "", Duration::from_secs(600)).await?;
    cluster[cluster.leader().await].skew_clock(3600);
    cluster.wait_until_older(written, Duration::from_secs(3)).await;
    assert!(db.get("lock").await?.is_some());
    Ok(())
}
