//! `/v1/txn`: server-held transactions.

use neap_proto::{Isolation, json::Number, v1};
use schemars::JsonSchema;
use serde::Serialize;

use super::{
    exchange::Exchange,
    failure::{Failure, Reply},
    ok,
};

/// The timestamp that reads are made at. It is 0 for a read before all history.
#[derive(Serialize, JsonSchema)]
pub(super) struct Snapshot(#[schemars(with = "String", pattern("^[0-9]{1,19}$"))] Number);

impl From<u64> for Snapshot {
    fn from(timestamp: u64) -> Self {
        Self(Number(timestamp))
    }
}

/// An open transaction.
#[derive(Serialize, JsonSchema)]
pub(super) struct Begun {
    /// The token that names it, on any node.
    txn: String,
    /// The timestamp at which it reads.
    snapshot: Snapshot,
    /// The request id of its commit.
    request_id: String,
}

/// A write that has been accepted.
#[derive(Serialize, JsonSchema)]
pub(super) struct Written {
    /// The commit's timestamp; null for a write that waits in a transaction.
    timestamp: Option<Number>,
}

impl Written {
    pub fn at(timestamp: u64) -> Self {
        Self { timestamp: Number::unless_zero(timestamp) }
    }
}

/// A transaction that has been discarded.
#[derive(Serialize, JsonSchema)]
pub(super) struct RolledBack {
    rolled_back: bool,
}

impl Exchange<'_> {
    pub async fn begin_request(&self) -> Result<v1::BeginRequest, Failure> {
        let isolation: Isolation = self.query.read("isolation", str::parse)?.unwrap_or_default();
        Ok(v1::BeginRequest {
            isolation: v1::Isolation::from(isolation).into(),
            at: self.timestamp("at").await?,
            id: self.number_from_key()?,
        })
    }
}

pub(super) async fn begin(call: Exchange<'_>) -> Reply {
    let request = call.begin_request().await?;
    call.roll_back_lost(&request).await;
    let begun = call.call(request).await?;
    ok(Begun { txn: begun.txn, snapshot: begun.snapshot.into(), request_id: begun.request_id })
}

pub(super) async fn commit(call: Exchange<'_>) -> Reply {
    ok(Written::at(call.call(v1::CommitRequest { txn: call.subject_text() }).await?.timestamp))
}

pub(super) async fn rollback(call: Exchange<'_>) -> Reply {
    call.call(v1::RollbackRequest { txn: call.subject_text() }).await?;
    ok(RolledBack { rolled_back: true })
}
