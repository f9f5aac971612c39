//! Client-held transactions, and the retry loop around them.

use std::{
    sync::atomic::{AtomicU32, Ordering::Relaxed},
    time::Duration,
};

use futures::TryStreamExt;
use neap_client::{Client, Error, ErrorKind, Isolation, Result};

use crate::{
    mock::{Fault, cluster},
    reads::{fill, keys},
};

/// The closure borrows its caller's arguments, which is the hard case for `tokio::spawn`.
async fn increment(db: &Client, key: &str) -> Result<u8> {
    db.transact(async |txn| {
        let found = txn.multi_get([key].iter().map(|key| key.to_string())).await?;
        let next = found[0].as_ref().map_or(0, |value| value[0]) + 1;
        txn.put(key, [next])?;
        Ok(next)
    })
    .await
}

#[tokio::test]
async fn every_caller_finishes_on_one_hot_key() {
    let (db, [_]) = cluster().await;
    let spawn = |db: Client| tokio::spawn(async move { increment(&db, "hot").await.unwrap() });
    let callers = (0..64).map(|_| spawn(db.clone()));
    let mut seen = futures::future::try_join_all(callers).await.unwrap();
    seen.sort();
    assert_eq!(seen, (1..=64).collect::<Vec<_>>());
}

#[tokio::test]
async fn a_spawned_closure_may_own_what_it_captures_and_write_while_it_scans() {
    let (db, [_]) = cluster().await;
    fill(&db, "abcdefgh").await;
    let (handle, from) = (db.clone(), String::from("c"));
    let task = tokio::spawn(async move {
        let clear = handle.transact(async move |txn| {
            let mut entries = txn.scan(&from..);
            while let Some(entry) = entries.try_next().await? {
                txn.delete(entry.key)?;
            }
            Ok::<_, Error>(())
        });
        clear.await
    });
    task.await.unwrap().unwrap();
    assert_eq!(keys(db.scan(..)).await, "ab");
}

#[tokio::test]
async fn short_transactions_make_no_extra_call() {
    let (db, [node]) = cluster().await;
    increment(&db, "k").await.unwrap();
    db.transact(async |txn| txn.get("k").await).await.unwrap();
    db.transact(async |txn| txn.put("k", "blind")).await.unwrap();
    tokio::time::sleep(Duration::from_millis(300)).await;
    assert_eq!(node.state().calls, ["multi_get", "write", "get", "write"]);
}

#[derive(Debug, PartialEq)]
enum Shop {
    SoldOut,
    Neap(Error),
}

impl From<Error> for Shop {
    fn from(error: Error) -> Self {
        Self::Neap(error)
    }
}

#[tokio::test]
async fn the_callers_own_error_rolls_back_and_is_not_retried() {
    let (db, [node]) = cluster().await;
    let outcome = db.transact(async |txn| {
        txn.put("order", txn.get("stock").await?.ok_or(Shop::SoldOut)?)?;
        Ok(())
    });
    assert_eq!(outcome.await, Err(Shop::SoldOut));
    assert_eq!(node.state().calls, ["get"]);
}

#[tokio::test]
async fn expiry_is_retried_a_few_times_even_inside_the_callers_error() {
    let (db, [node]) = cluster().await;
    let (expired, runs) = (Error::expired("gone"), AtomicU32::new(0));
    node.state().then = Some(Fault::Refuse(expired.clone()));
    let outcome = db.transact(async |txn| {
        runs.fetch_add(1, Relaxed);
        txn.get("k").await.map_err(Shop::Neap)
    });
    assert_eq!(outcome.await, Err(Shop::Neap(expired)));
    assert_eq!(runs.into_inner(), 4);
}

#[tokio::test]
async fn an_unknown_outcome_is_not_run_again() {
    let (db, [node]) = cluster().await;
    node.state().then = Some(Fault::LoseReply);
    let db = db.with_timeout(Duration::from_millis(400));
    let error = db.transact(async |txn| txn.put("k", "v")).await.unwrap_err();
    assert_eq!((error.kind(), node.store().applied), (ErrorKind::OutcomeUnknown, 1));
}

#[tokio::test]
async fn first_reads_made_at_once_share_one_snapshot() {
    let (db, [node]) = cluster().await;
    // The first read is held up by retries while a commit lands.
    node.fail([Fault::LoseRequest]);
    let outcome = db.transact(async |txn| {
        let (a, b, _) = futures::try_join!(txn.get("k"), txn.get("k"), db.put("k", "v"))?;
        Ok::<_, Error>(a == b)
    });
    assert_eq!(outcome.await, Ok(true));
}

#[tokio::test]
async fn reads_see_own_writes() {
    let (db, [_]) = cluster().await;
    fill(&db, "abcdefgh").await;
    let txn = db.begin().await.unwrap();
    txn.delete_range("b".."g").unwrap();
    txn.put("d", "mine").unwrap();
    assert_eq!(keys(txn.scan(..)).await, "adgh");
    assert_eq!(keys(txn.scan(..).reverse().limit(3)).await, "hgd");
    let values = txn.multi_get(["c", "a", "d", "x", "h"]).await.unwrap();
    let expected = [None, Some("a"), Some("mine"), None, Some("h")];
    assert_eq!(values, expected.map(|value| value.map(Into::into)));

    let orphan = txn.scan(..);
    txn.rollback();
    assert_eq!(orphan.try_collect::<Vec<_>>().await.unwrap_err().kind(), ErrorKind::Invalid);
    assert_eq!(keys(db.scan(..)).await, "abcdefgh");
}

#[tokio::test]
async fn a_commit_depends_on_what_its_level_says_and_no_more() {
    use Isolation::*;
    for (isolation, rival_key, conflicts) in [
        (Serializable, "absent", true),
        (Serializable, "c", true),
        (Serializable, "e", false),
        (Snapshot, "c", false),
        (Snapshot, "written", true),
        (ReadCommitted, "written", false),
    ] {
        let (db, [_]) = cluster().await;
        fill(&db, "bdf").await;
        let txn = db.begin_with(isolation).await.unwrap();
        txn.get("absent").await.unwrap();
        assert_eq!(keys(txn.scan("b"..).limit(2)).await, "bd");
        txn.put("written", "").unwrap();
        db.put(rival_key, "").await.unwrap();
        let lost = txn.commit().await.err().map(|error| error.kind());
        assert_eq!(lost, conflicts.then_some(ErrorKind::Conflict), "{isolation}, {rival_key}");
    }
}
