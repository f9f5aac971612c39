//! A write applies once, and is reported truly, whatever happens to its attempts.

use std::time::Duration;

use neap_client::{Batch, Error, ErrorKind, RequestId, Resolution, Timestamp};

use crate::mock::{Fault, cluster};

const SHORT: Duration = Duration::from_millis(600);
const HOUR_MS: i64 = 3_600_000;

#[tokio::test]
async fn a_lost_reply_is_resent_under_the_same_id() {
    let (db, [a, b]) = cluster().await;
    a.fail([Fault::LoseReply]);
    assert_eq!(db.put("k", "v").await, Ok(1.into()));
    assert_eq!(a.state().request_ids, b.state().request_ids);
    assert_eq!(a.store().applied, 1);
}

#[tokio::test]
async fn a_refusal_after_a_lost_reply_leaves_the_outcome_unknown() {
    for refusal in
        [ErrorKind::Unavailable, ErrorKind::Busy, ErrorKind::OutOfSpace, ErrorKind::StaleRequestId]
    {
        let (db, [node]) = cluster().await;
        node.fail([Fault::LoseReply]);
        node.state().then = Some(Fault::Refuse(Error::new(refusal, "no")));
        let error = db.with_timeout(SHORT).put("k", "v").await.unwrap_err();
        assert_eq!(error.kind(), ErrorKind::OutcomeUnknown, "after {refusal:?}");

        node.state().then = None;
        let resolution = db.resolve(error.request_id().unwrap()).await;
        assert_eq!(resolution, Ok(Resolution::Committed(1.into())));
    }
}

#[tokio::test]
async fn a_final_refusal_in_doubt_is_settled_by_resolve() {
    let full = Error::new(ErrorKind::OutOfSpace, "the disk is full");
    let (db, [node]) = cluster().await;
    node.fail([Fault::LoseReply, Fault::Refuse(full.clone())]);
    assert_eq!(db.put("k", "v").await, Ok(1.into()));
    node.fail([Fault::LoseRequest, Fault::Refuse(full.clone())]);
    assert_eq!(db.put("k", "v").await, Err(full));
    assert_eq!(node.state().calls, ["write", "write", "resolve"].repeat(2));
}

#[tokio::test]
async fn refusals_alone_mean_that_nothing_was_written() {
    let (db, [node]) = cluster().await;
    node.state().then = Some(Fault::Refuse(Error::busy("busy")));
    assert_eq!(db.with_timeout(SHORT).put("k", "v").await, Err(Error::busy("busy")));
    assert!(node.state().calls.len() > 1, "busy is retried");
}

#[tokio::test]
async fn a_conflict_ends_the_doubt() {
    let (db, [node]) = cluster().await;
    let txn = db.begin().await.unwrap();
    txn.put("k", "mine").unwrap();
    db.put("k", "theirs").await.unwrap();
    node.fail([Fault::LoseReply]);
    assert_eq!(txn.commit().await, Err(Error::conflict(b"k", 1.into())));
}

#[tokio::test]
async fn a_wrong_clock_does_no_harm() {
    let (db, [node]) = cluster().await;
    for offset_ms in [HOUR_MS, -48 * HOUR_MS] {
        node.store().clock_offset_ms = offset_ms;
        node.state().calls.clear();
        db.put("k", "v").await.unwrap();
        db.put("k", "v").await.unwrap();
        assert_eq!(node.state().calls.len(), 3, "one refusal teaches the client the time");
    }
}

#[tokio::test]
async fn a_stale_id_in_doubt_is_replaced_only_once_it_is_resolved() {
    let (db, [node]) = cluster().await;
    node.store().clock_offset_ms = HOUR_MS;
    node.fail([Fault::LoseRequest]);
    assert_eq!(db.put("k", "v").await, Ok(1.into()));
    assert_eq!(node.state().calls, ["write", "write", "resolve", "write"]);
}

#[tokio::test]
async fn a_callers_id_is_never_replaced() {
    let (db, [node]) = cluster().await;
    let batch = |id| Batch::new().put("k", "v").request_id(id);
    let id = RequestId::new(db.cluster_time().await.unwrap());
    assert_eq!(db.write(batch(id)).await, db.write(batch(id)).await);

    let error = db.write(batch(RequestId::new(Timestamp::ZERO))).await.unwrap_err();
    assert_eq!((error.kind(), node.store().applied), (ErrorKind::StaleRequestId, 1));
}

#[tokio::test]
async fn an_unconfirmed_server_held_commit_is_unknown_and_can_be_repeated() {
    let (db, [node]) = cluster().await;
    let txn = db.with_timeout(SHORT).server_transaction("token");
    node.state().then = Some(Fault::LoseReply);
    assert_eq!(txn.commit().await.unwrap_err().kind(), ErrorKind::OutcomeUnknown);
    node.state().then = None;
    assert!(txn.commit().await.is_ok());
}
