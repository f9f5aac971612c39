//! Open snapshots hold back the watermark, and nothing else does.

use std::time::Duration;

use neap_client::{Client, ErrorKind};

use crate::mock::{Fault, cluster};

#[tokio::test]
async fn the_oldest_open_snapshot_is_pinned_until_none_is_left() {
    let (db, [node]) = cluster().await;
    let older = db.begin().await.unwrap();
    db.put("k", "v").await.unwrap();
    let newer = db.snapshot().await.unwrap();
    node.await_pin(Some(0)).await;
    node.state().pin = None;
    node.await_pin(Some(0)).await; // Renewed.
    drop(older);
    node.await_pin(Some(1)).await;
    drop(newer);
    node.await_pin(None).await;
}

#[tokio::test]
async fn a_past_snapshot_is_pinned_at_once_and_released_by_close() {
    let (db, [node]) = cluster().await;
    db.put("k", "v").await.unwrap();
    let past = db.snapshot_at(0.into()).await.unwrap();
    assert_eq!(node.state().pin, Some(0));
    drop(past);
    db.close().await;
    assert_eq!(node.state().pin, None);
}

#[tokio::test]
async fn a_snapshot_outside_the_history_is_refused() {
    let (db, [node]) = cluster().await;
    db.put("k", "v").await.unwrap();
    node.store().watermark = 1;
    assert_eq!(db.snapshot_at(0.into()).await.unwrap_err().kind(), ErrorKind::Expired);
    assert_eq!(db.snapshot_at(2.into()).await.unwrap_err().kind(), ErrorKind::Invalid);
}

#[tokio::test]
async fn an_expired_snapshot_does_not_cost_the_next_its_pin() {
    let (db, [node]) = cluster().await;
    let _lost = db.snapshot().await.unwrap();
    db.put("k", "v").await.unwrap();
    let _kept = db.snapshot().await.unwrap();
    node.store().watermark = 1;
    node.await_pin(Some(1)).await;
}

#[tokio::test]
async fn a_pin_moves_off_a_hanging_node() {
    let (db, [a, b]) = cluster().await;
    let _past = db.snapshot_at(0.into()).await.unwrap();
    a.state().then = Some(Fault::Hang);
    b.await_pin(Some(0)).await;
}

#[tokio::test]
async fn a_leaked_transaction_lets_go_and_stays_expired() {
    let (_, [node]) = cluster().await;
    let builder = Client::builder([&node.address]).transaction_idle(Duration::from_secs(2));
    let txn = builder.connect().await.unwrap().begin().await.unwrap();
    node.await_pin(Some(0)).await;
    node.await_pin(None).await;
    let error = txn.put("k", "v").unwrap_err();
    assert_eq!(error.kind(), ErrorKind::Expired);
    assert_eq!(txn.commit().await, Err(error));
}
