//! `/v1/txn`: server-held transactions.

use neap_proto::{Isolation, json::number, v1};
use serde_json::json;
use tonic::{
    body::Body,
    codegen::http::{Response, StatusCode},
};

use super::{failure::Reply, respond_json, routes::Exchange};

pub(super) async fn begin(call: Exchange<'_>) -> Reply {
    let isolation: Isolation = call.query.read("isolation", str::parse)?.unwrap_or_default();
    let request = v1::BeginRequest {
        isolation: v1::Isolation::from(isolation).into(),
        at: call.timestamp("at").await?,
    };
    let v1::BeginResponse { txn, snapshot, request_id } = call.call(request).await?;
    let begun = json!({ "txn": txn, "snapshot": snapshot.to_string(), "request_id": request_id });
    Ok(respond_json(StatusCode::OK, begun))
}

pub(super) async fn commit(call: Exchange<'_>, txn: String) -> Reply {
    Ok(written(call.call(v1::CommitRequest { txn }).await?.timestamp))
}

pub(super) async fn rollback(call: Exchange<'_>, txn: String) -> Reply {
    call.call(v1::RollbackRequest { txn }).await?;
    Ok(respond_json(StatusCode::OK, json!({ "rolled_back": true })))
}

/// The answer to a commit, or with 0, to a write that waits for one.
pub(super) fn written(timestamp: u64) -> Response<Body> {
    respond_json(StatusCode::OK, json!({ "timestamp": number(timestamp) }))
}
