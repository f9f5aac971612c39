//! A request id has one outcome, wherever and whenever it is sent.

use anyhow::Result;
use futures::future::try_join_all;
use neap_cluster_tests::{
    Cluster,
    stub::{Stub, batch, put, refusal},
};
use neap_proto::{
    ErrorKind, RequestId, Timestamp,
    limits::{OUTCOME_RETENTION, REQUEST_ID_AGE},
    v1::{self, resolve_response::Resolution},
};

/// A client-held transaction that reads and writes `key`, so that a second copy, if it were
/// validated afresh, would conflict with the first.
pub async fn update(kv: &mut Stub, value: &str) -> Result<v1::WriteRequest> {
    let now = kv.now().await?;
    let reads = v1::ReadSet { snapshot: now.snapshot, keys: vec!["key".into()], ranges: vec![] };
    let request_id = RequestId::new(now.cluster_time.into()).to_string();
    Ok(v1::WriteRequest { reads: Some(reads), request_id, ..batch([put("key", value)]) })
}

#[tokio::test]
async fn copies_that_race_through_every_node_apply_once() -> Result<()> {
    let cluster = Cluster::of(3).start().await;
    let request = update(&mut cluster[1].kv(), "value").await?;
    let copies = cluster.nodes().iter().cycle().take(12);
    let timestamps =
        try_join_all(copies.map(async |node| node.kv().apply(request.clone()).await)).await?;

    assert_eq!(timestamps, [timestamps[0]; 12]);
    assert_eq!(cluster.agreed_contents().await[0].version, timestamps[0].get());
    for node in cluster.statuses().await? {
        assert_eq!(node.versions, 1);
    }
    Ok(())
}

#[tokio::test]
async fn an_id_resolved_as_not_committed_never_commits() -> Result<()> {
    let cluster = Cluster::of(3).start().await;
    let delayed = update(&mut cluster[1].kv(), "value").await?;
    assert_eq!(cluster[2].kv().outcome(&delayed.request_id).await?.0, Resolution::NotCommitted);

    for node in cluster.nodes() {
        let error = refusal(node.kv().apply(delayed.clone()).await);
        assert_eq!(error.kind(), ErrorKind::Expired, "{error}");
        assert_eq!(node.kv().outcome(&delayed.request_id).await?.0, Resolution::NotCommitted);
    }
    assert_eq!(cluster.agreed_contents().await, []);
    Ok(())
}

#[tokio::test]
async fn a_resent_loser_conflicts_again() -> Result<()> {
    let cluster = Cluster::of(1).start().await;
    let mut kv = cluster[1].kv();
    let loser = update(&mut kv, "loser").await?;
    let winner = kv.set("key", "winner").await?;

    let conflict = refusal(kv.apply(loser.clone()).await);
    assert_eq!((conflict.kind(), conflict.timestamp()), (ErrorKind::Conflict, Some(winner)));
    assert_eq!(refusal(kv.apply(loser.clone()).await), conflict);
    assert_eq!(kv.outcome(&loser.request_id).await?.0, Resolution::NotCommitted);
    Ok(())
}

#[tokio::test]
async fn old_and_malformed_ids_are_refused() -> Result<()> {
    let cluster = Cluster::of(1).start().await;
    let mut kv = cluster[1].kv();
    let now = Timestamp::from(kv.now().await?.cluster_time);
    let with_id = |request_id| v1::WriteRequest { request_id, ..batch([put("key", "value")]) };

    let stale = RequestId::new(now.saturating_sub(REQUEST_ID_AGE * 2));
    let error = refusal(kv.apply(with_id(stale.to_string())).await);
    assert_eq!(error.kind(), ErrorKind::StaleRequestId);
    assert!(error.timestamp() > Some(stale.time()), "it should give cluster time: {error:?}");

    let forgotten = RequestId::new(now.saturating_sub(OUTCOME_RETENTION * 100));
    assert_eq!(kv.outcome(&forgotten.to_string()).await?.0, Resolution::TooOld);

    assert_eq!(refusal(kv.apply(with_id("17".into())).await).kind(), ErrorKind::Invalid);
    assert_eq!(refusal(kv.outcome("17").await).kind(), ErrorKind::Invalid);
    assert_eq!(cluster.agreed_contents().await, []);
    Ok(())
}
