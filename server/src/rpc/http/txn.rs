//! `/v1/txn`: server-held transactions.

use neap_proto::{
    Isolation,
    json::number,
    v1::{self, kv_server::Kv},
};
use serde_json::json;
use tonic::{
    body::Body,
    codegen::http::{Response, StatusCode},
};

use super::{api::Call, failure::Reply, respond_json};

pub(super) async fn begin(call: Call<'_>) -> Reply {
    let isolation: Isolation = call.query.read("isolation", str::parse)?.unwrap_or_default();
    let request = v1::BeginRequest {
        isolation: v1::Isolation::from(isolation).into(),
        at: call.timestamp("at").await?,
    };
    let v1::BeginResponse { txn, snapshot, request_id } =
        call.kv.begin(call.request(request)).await?.into_inner();
    let begun = json!({ "txn": txn, "snapshot": snapshot.to_string(), "request_id": request_id });
    Ok(respond_json(StatusCode::OK, begun))
}

pub(super) async fn commit(call: Call<'_>, txn: String) -> Reply {
    Ok(written(call.kv.commit(call.request(v1::CommitRequest { txn })).await?.get_ref().timestamp))
}

pub(super) async fn rollback(call: Call<'_>, txn: String) -> Reply {
    call.kv.rollback(call.request(v1::RollbackRequest { txn })).await?;
    Ok(respond_json(StatusCode::OK, json!({ "rolled_back": true })))
}

/// The answer to a commit, or with 0, to a write that waits for one.
pub(super) fn written(timestamp: u64) -> Response<Body> {
    respond_json(StatusCode::OK, json!({ "timestamp": number(timestamp) }))
}
