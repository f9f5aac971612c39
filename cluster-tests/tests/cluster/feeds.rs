//! Feeds hold their history, expire loudly, and outlast restarts, copies and backups.

use std::time::Duration;

use anyhow::{Context, Result, ensure};
use futures::TryStreamExt;
use neap_client::{Backup, Client, Error, ErrorKind, KeyRange, Rights, Timestamp, limits};
use neap_cluster_tests::{Cluster, wait_for};
use neap_proto::v1::status_response::Health;

use crate::checks::outrun_the_log;

fn orders() -> KeyRange {
    KeyRange::prefix("orders/")
}

async fn next_of(db: &Client, feed: &str) -> Result<Timestamp> {
    Ok(db.feed(feed).await?.process(async |_, commit| Ok::<_, Error>(commit.timestamp)).await?)
}

#[tokio::test]
async fn a_feed_outlasts_the_history_and_one_that_lags_too_far_expires_loudly() -> Result<()> {
    let mut cluster =
        Cluster::of(3).flag("--history", "5s").flag("--log-retain", "64KiB").start().await;
    let db = cluster.client().await;
    db.create_feed("patient", orders(), None).await?;
    db.create_feed("hasty", orders(), Some(Duration::from_secs(1))).await?;
    db.create_feed("quiet", KeyRange::prefix("none/"), Some(Duration::from_secs(1))).await?;
    let mut idle = db.feed("quiet").await?;
    let (first, second) = (db.put("orders/1", "").await?, db.delete("orders/1").await?);

    // One node gets the feeds in a copy of the state.
    let (leader, followers) = cluster.roles().await;
    cluster[followers[0]].kill();
    outrun_the_log(&cluster).await?;
    cluster.start_all().await;
    cluster.wait_for_health(leader, Health::Degraded, &["hasty", "expired"]).await;
    cluster.kill_all();
    cluster.start_all().await;
    let expired = db.feed("hasty").await.unwrap_err();
    assert_eq!((expired.kind(), expired.feed()), (ErrorKind::Expired, Some("hasty")));
    assert_eq!(cluster[leader].metric(r#"neap_feed_expired{feed="hasty"}"#).await?, 1.0);
    assert!(cluster[leader].metric(r#"neap_feed_lag_seconds{feed="patient"}"#).await? >= 4.0);
    assert!(cluster.cli(&["status"]).await.success().contains("expired (keep)"));

    assert!(db.collect().await?.watermark < first);
    assert_eq!([next_of(&db, "patient").await?, next_of(&db, "patient").await?], [first, second]);
    // A reader that was opened before all this goes on from wherever the position has moved to.
    cluster.wait_for_watermark(second).await;
    let late = db.put("none/1", "").await?;
    assert_eq!(idle.process(async |_, commit| Ok::<_, Error>(commit.timestamp)).await?, late);
    db.delete_feed("hasty").await?;
    cluster.wait_for_health(leader, Health::Healthy, &[]).await;
    cluster.verify().await
}

#[tokio::test]
async fn a_commit_is_acknowledged_once_in_order_and_only_in_its_own_feed() -> Result<()> {
    let cluster = Cluster::of(1).start().await;
    let db = cluster.client().await;
    let created = db.create_feed("feed", orders(), None).await?;
    let (first, _, third) = (
        db.put("orders/1", "").await?,
        db.put("orders/2", "").await?,
        db.put("orders/3", "").await?,
    );
    assert_eq!(db.create_feed("feed", orders(), None).await?, created);
    assert_eq!(db.create_feed("feed", .., None).await.unwrap_err().kind(), ErrorKind::Invalid);

    let (mut feed, mut rival) = (db.feed("feed").await?, db.feed("feed").await?);
    let (one, two) =
        (feed.try_next().await?.context("none")?, feed.try_next().await?.context("none")?);
    assert_eq!(feed.ack(&two).await.unwrap_err().kind(), ErrorKind::Invalid);
    assert_eq!(db.ack_feed("feed", Timestamp::MAX).await.unwrap_err().kind(), ErrorKind::Invalid);
    let failed =
        db.transact(async |txn| txn.ack(&feed, &one).and_then(|()| txn.add("orders/1", 1))).await;
    assert!(failed.is_err() && db.feeds().await?[0].position < first);
    db.transact(async |txn| txn.ack(&feed, &one).and_then(|()| txn.ack(&feed, &two))).await?;
    let again = db
        .transact(async |txn| txn.ack(&feed, &two).and_then(|()| txn.put("twice", "")))
        .await
        .unwrap_err();
    assert_eq!(
        (again.kind(), again.feed(), db.get("twice").await?),
        (ErrorKind::Conflict, Some("feed"), None)
    );

    // The rival's body fails on a commit that has been processed, which is no fault of its own.
    let picky = rival.process(async |_, commit| {
        ensure!(commit.timestamp == third, "it has been processed");
        Ok(())
    });
    picky.await?;
    db.delete_feed("feed").await?;
    db.create_feed("feed", orders(), None).await?;
    assert_eq!(feed.ack(&two).await.unwrap_err().kind(), ErrorKind::Expired);
    Ok(())
}

#[tokio::test]
async fn a_backup_has_the_feeds_as_they_were_at_its_timestamp() -> Result<()> {
    let (old, new) = tokio::join!(Cluster::of(1).start(), Cluster::of(1).start());
    let (db, path) = (old.client().await, old.dir().join("backup.neap"));
    for name in ["behind", "current"] {
        db.create_feed(name, orders(), None).await?;
    }
    db.put("orders/1", "").await?;
    next_of(&db, "current").await?;
    let snapshot = db.snapshot().await?;
    next_of(&db, "behind").await?;
    db.create_feed("later", orders(), None).await?;
    snapshot.backup(&path, |_| ()).await?;

    let db = new.client().await;
    db.restore(&Backup::check(path, |_| ()).await?, |_| ()).await?;
    let feeds = db.feeds().await?;
    let states: Vec<_> =
        feeds.iter().map(|feed| (&feed.name[..], feed.expired.is_some())).collect();
    assert_eq!(states, [("behind", true), ("current", false)]);
    let next = db.put("orders/2", "").await?;
    assert_eq!(next_of(&db, "current").await?, next);
    Ok(())
}

#[tokio::test]
#[ignore = "needs root to mount a volume"]
async fn a_feed_gives_way_before_a_disk_fills() -> Result<()> {
    let cluster = Cluster::of(1)
        .volumes(256 << 20)
        .flag("--history", "5s")
        .flag("--min-free", "8MiB")
        .start()
        .await;
    let db = cluster.client().await;
    db.create_feed("idle", orders(), None).await?;
    let written = db.put("orders/1", "").await?;
    cluster.wait_until_older(written, Duration::from_secs(7)).await;
    assert_eq!(db.feeds().await?[0].expired, None);
    cluster[1].fill_disk(48 << 20);
    let expired = wait_for("the feed to expire", async || {
        db.feeds().await?.remove(0).expired.context("not yet")
    })
    .await;
    assert!(expired.to_string().contains("disk"), "{expired}");
    cluster.wait_for_watermark(written).await;
    Ok(db.put("orders/2", "").await.map(drop)?)
}

#[tokio::test]
async fn only_an_administrator_can_hold_the_history_for_long() -> Result<()> {
    let cluster = Cluster::of(1).tokens().start().await;
    let (root, own) = (cluster.client().await, vec!["orders/".into()]);
    let secret = root
        .create_token("shop", Rights { read: own.clone(), write: own, ..Rights::default() })
        .await?;
    let shop = cluster.credentials().with_token(Some(&secret)).client(&cluster.endpoints()).await;
    shop.create_feed("orders/feed", orders(), Some(limits::FEED_KEEP_MAX)).await?;
    let longer = Some(2 * limits::FEED_KEEP_MAX);
    assert_eq!(
        shop.create_feed("orders/feed", orders(), longer).await.unwrap_err().kind(),
        ErrorKind::PermissionDenied
    );
    Ok(root.create_feed("orders/feed", orders(), longer).await.map(drop)?)
}
