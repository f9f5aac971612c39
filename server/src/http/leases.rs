//! `/v1/leases`.

use neap_proto::{
    Error,
    json::{Lease, ListedLease, Number},
    text, v1,
};
use prost::Message;
use schemars::JsonSchema;
use serde::Serialize;

use super::{exchange::Exchange, failure::Reply, ok, txn::Written};

/// A page of leases. It may be empty though more follow.
#[derive(Serialize, JsonSchema)]
pub(super) struct LeasePage {
    leases: Vec<ListedLease>,
    /// The path of the next page; null after the last.
    next: Option<String>,
}

pub(super) async fn list(call: Exchange<'_>) -> Reply {
    let start = call.query.positive("start")?.unwrap_or(0);
    let page = call.call(v1::ListLeasesRequest { start, not_before: None }).await?;
    let listed = |v1::Lease { id, ttl_ms, remaining_ms, keys, owner, .. }| ListedLease {
        lease: Lease { lease: Number(id), ttl_ms },
        remaining_ms,
        keys,
        owner: Some(owner).filter(|name| !name.is_empty()),
    };
    call.answer(page.encoded_len(), move || LeasePage {
        leases: page.leases.into_iter().map(listed).collect(),
        next: (page.next != 0).then(|| format!("/v1/leases?start={}", page.next)),
    })
    .await
}

pub(super) async fn grant(call: Exchange<'_>) -> Reply {
    let ttl_ms = call.query.milliseconds("ttl")?;
    let ttl_ms = ttl_ms.ok_or_else(|| Error::invalid("a lease needs a `ttl`, such as 30s"))?;
    // Each copy of the request must name the same lease.
    let id = call.number_from_key()?;
    let granted =
        call.call_once(|request_id| v1::GrantLeaseRequest { ttl_ms, request_id, id }).await?;
    ok(Lease { lease: Number(granted.id), ttl_ms })
}

pub(super) async fn renew(call: Exchange<'_>) -> Reply {
    let id = text::parse_positive(&call.subject_text())?;
    ok(Lease { lease: Number(id), ttl_ms: call.call(v1::RenewLeaseRequest { id }).await?.ttl_ms })
}

pub(super) async fn revoke(call: Exchange<'_>) -> Reply {
    let id = text::parse_positive(&call.subject_text())?;
    ok(Written::at(
        call.call_once(|request_id| v1::RevokeLeaseRequest { id, request_id }).await?.timestamp,
    ))
}
