//! Appends, peeks, pages, deadlines and queues, through the Rust client.

use std::time::Duration;

use anyhow::{Context, Result, ensure};
use futures::{FutureExt, TryStreamExt, future::try_join_all};
use neap_client::{Error, ErrorKind, Isolation, KeyRange, Subspace, Versionstamp};
use neap_cluster_tests::{Cluster, wait_for, within_patience};

const HOUR: Duration = Duration::from_secs(3600);

#[tokio::test]
async fn both_kinds_of_transaction_append_bound_and_peek_without_a_conflict() -> Result<()> {
    let cluster = Cluster::of(3).start().await;
    let (db, log) = (cluster.client().await, Subspace::from("log"));
    let (own, held) = (db.begin().await?, db.begin_on_server(Isolation::Serializable, None).await?);
    assert_eq!((own.peek("high").await?, own.peek_scan(&log).try_next().await?), (None, None));
    assert_eq!((held.peek("high").await?, held.peek_scan(&log).try_next().await?), (None, None));
    let first = db.append(&log, "plain").await?;
    db.max("high", 5).await?;

    own.append(&log, "deleted")?;
    own.delete_range(KeyRange::new(KeyRange::key(&first).end, log.range().end))?;
    own.append(&log, "own")?;
    own.max("high", 7)?;
    held.append(&log, "held").await?;
    held.min("high", 6).await?;
    let (second, third) = (own.commit().await?, held.commit().await?);
    let key = |timestamp, place| log.pack((Versionstamp { timestamp, place },));
    let found: Vec<_> =
        db.scan(&log).map_ok(|entry| (entry.key.to_vec(), entry.value)).try_collect().await?;
    assert_eq!(
        found,
        [
            (first.into(), "plain".into()),
            (key(second, 1), "own".into()),
            (key(third, 0), "held".into())
        ]
    );
    assert_eq!(db.get("high").await?.unwrap(), "6");
    cluster.verify().await
}

#[tokio::test]
async fn a_cursor_goes_on_from_its_key_and_only_in_its_range() -> Result<()> {
    let cluster = Cluster::of(1).start().await;
    let db = cluster.client().await;
    try_join_all([&b"k1"[..], b"k2", b"k3", b"k\xfb\xff", b"l"].map(|key| db.put(key, ""))).await?;
    let scan = |reverse| if reverse { db.scan("k".."l").reverse() } else { db.scan("k".."l") };
    for (reverse, expected) in [(false, [&b"k3"[..], b"k\xfb\xff"]), (true, [b"k2", b"k1"])] {
        let cursor = scan(reverse).page(2, None).await?.cursor;
        let last = scan(reverse).page(2, cursor.as_deref()).await?;
        assert!(last.entries.iter().map(|entry| &entry.key).eq(expected) && last.cursor.is_none());
    }
    // Python's client makes the same one.
    assert_eq!(scan(true).page(1, None).await?.cursor.unwrap(), "a_v_");
    for foreign in ["bA", "", "a!v"] {
        assert_eq!(
            scan(false).page(1, Some(foreign)).await.unwrap_err().kind(),
            ErrorKind::Invalid
        );
    }
    Ok(())
}

#[tokio::test]
async fn a_transaction_gives_its_timestamp_or_ends_at_its_deadline() -> Result<()> {
    let cluster = Cluster::of(1).start().await;
    let db = cluster.client().await;
    let ((), committed) =
        db.transactor().deadline(HOUR).run(async |txn| txn.put("key", "")).await?;
    assert_eq!(db.get_entry("key").await?.map(|entry| entry.version), Some(committed));

    let stuck = db.transactor().deadline(Duration::from_millis(100)).run(async |txn| {
        txn.put("written", "")?;
        std::future::pending::<Result<(), Error>>().await
    });
    let error = within_patience("the deadline", stuck).await.unwrap_err();
    assert!(
        error.kind() == ErrorKind::Expired && error.to_string().contains("deadline"),
        "{error}"
    );
    assert_eq!(db.get("written").await?, None);
    Ok(())
}

#[tokio::test]
async fn a_transaction_that_its_caller_never_learns_of_is_ended() -> Result<()> {
    let mut cluster = Cluster::of(3).start().await;
    let (leader, followers) = cluster.roles().await;
    let db = cluster.client_of(&[followers[0], leader]).await;
    assert!(db.begin_on_server(Isolation::Serializable, None).now_or_never().is_none());
    db.get("key").await?;
    // The first attempt waits at a frozen node, which begins a transaction once it thaws.
    cluster[followers[0]].freeze();
    let begin = db.with_timeout(Duration::from_secs(8));
    let kept = begin.begin_on_server(Isolation::Serializable, None).await?;
    cluster[followers[0]].thaw();
    cluster.verify().await?;
    wait_for("the others to end", async || {
        let open: u64 = cluster.statuses().await?.iter().map(|node| node.open_transactions).sum();
        ensure!(open == 1, "{open} are open");
        Ok(())
    })
    .await;
    kept.put("key", "").await?;
    Ok(kept.commit().await.map(drop)?)
}

#[tokio::test]
async fn a_lock_is_not_held_by_one_under_its_name() -> Result<()> {
    let cluster = Cluster::of(1).start().await;
    let db = cluster.client().await;
    let session = db.session(HOUR).await?;
    let _inner = session.campaign("a/b", "inner").await?;
    assert_eq!((db.leader("a").await?, db.observe("a")?.try_next().await?), (None, Some(None)));
    cluster.cli(&["lock", "a", "--no-wait", "--", "/bin/sh", "-c", ":"]).await.success();
    let lease = i64::try_from(session.lease())?;
    let mut etcd = neap_etcd_proto::lock::lock_client::LockClient::new(cluster[1].etcd());
    within_patience(
        "etcd's lock",
        etcd.lock(neap_etcd_proto::lock::LockRequest { name: "a".into(), lease }),
    )
    .await?;
    assert!(session.try_lock("a").await?.is_none() && session.try_lock("a/b").await?.is_none());
    Ok(())
}

#[tokio::test]
async fn one_worker_takes_jobs_in_order_and_a_late_one_writes_nothing() -> Result<()> {
    let cluster = Cluster::of(1).start().await;
    let db = cluster.client().await;
    let (jobs, patient) = (
        db.queue("jobs").hide_for(Duration::from_millis(50)).max_attempts(3),
        db.queue("jobs").hide_for(HOUR),
    );
    db.transact(async |txn| (0..20).try_for_each(|number| jobs.push_in(txn, [number]))).await?;
    for number in 0..20 {
        let job = patient.take().await?;
        assert_eq!(job.payload, [number][..]);
        patient.ack(&job).await?;
        assert_eq!(patient.ack(&job).await.unwrap_err().kind(), ErrorKind::ConditionFailed);
    }

    let too_early = db.begin().await?;
    let (first, id) = tokio::try_join!(jobs.take(), jobs.push("poison"))?;
    let second = within_patience("the job to come back", patient.take()).await?;
    assert_eq!([(first.id, first.attempt), (second.id, second.attempt)], [(id, 1), (id, 2)]);
    assert_eq!(jobs.ack_in(&too_early, &second).await.unwrap_err().kind(), ErrorKind::Invalid);
    let careless = db.transact(async |txn| {
        txn.put("effect", "")?;
        Ok::<_, Error>(jobs.ack_in(txn, &first).await.ok())
    });
    assert_eq!(careless.await.unwrap_err().kind(), ErrorKind::ConditionFailed);
    assert_eq!((jobs.take_within(Duration::ZERO).await?, jobs.count().await?), (None, 1));

    jobs.extend(&second, Duration::ZERO).await?;
    assert_eq!(jobs.take_within(Duration::ZERO).await?.context("it is hidden")?.attempt, 3);
    wait_for("the job to be given up", async || {
        ensure!(jobs.take_within(Duration::ZERO).await?.is_none() && jobs.count().await? == 0);
        Ok(())
    })
    .await;
    let left: Vec<_> =
        db.scan(..).map_ok(|entry| (entry.key.to_vec(), entry.value)).try_collect().await?;
    assert_eq!(left, [(jobs.dead_letters().pack((id,)), "poison".into())]);
    Ok(())
}
