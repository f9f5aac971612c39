//! The `Lease` service.

use futures::StreamExt;
use neap_etcd_proto::{
    LeaseGrantRequest, LeaseGrantResponse, LeaseKeepAliveRequest, LeaseKeepAliveResponse,
    LeaseLeasesRequest, LeaseLeasesResponse, LeaseRevokeRequest, LeaseRevokeResponse, LeaseStatus,
    LeaseTimeToLiveRequest, LeaseTimeToLiveResponse,
};
use neap_proto::{Error, ErrorKind, Result, limits, v1};

use super::{Cause, header, header_now};
use crate::{
    api::{
        ApiError, Inbound, Outbound, Session,
        call::{Context, calls},
        inbound::CONTROL_BYTES,
    },
    caller::{Resource, Work},
    host::detached,
};

/// A client renews all its leases on one stream.
const RENEWALS_AT_ONCE: usize = 64;

calls! {
    LeaseGrantRequest => LeaseGrantResponse, in ControlBytes, |cx, request| grant(cx, request).await?;
    LeaseRevokeRequest => LeaseRevokeResponse, in ControlBytes, |cx, LeaseRevokeRequest { id }| {
        let request = v1::RevokeLeaseRequest { id: id as u64, ..Default::default() };
        let revoked = cx.node.leases.revoke(request, cx.caller, cx.deadline).await?;
        LeaseRevokeResponse { header: header(cx.node, revoked) }
    };
    LeaseTimeToLiveRequest => LeaseTimeToLiveResponse, in ControlBytes,
        |cx, request| cx.afford(time_to_live(cx, request).await?)?;
    LeaseLeasesRequest => LeaseLeasesResponse, in ControlBytes, |cx, _| cx.afford(list(cx).await?)?;
}

impl Inbound {
    pub async fn keep_alive(&mut self) -> Result<Outbound, ApiError> {
        let (requests, session) =
            (self.many(Resource::ControlBytes, CONTROL_BYTES).await?, self.session.clone());
        let renewals = requests
            .map(move |request| detached(renew(session.clone(), request)))
            .buffered(RENEWALS_AT_ONCE);
        Ok(Outbound::messages(Resource::ControlBytes, self.session.guard(renewals)))
    }
}

pub(super) async fn grant(
    cx: Context<'_>,
    LeaseGrantRequest { ttl, id }: LeaseGrantRequest,
) -> Result<LeaseGrantResponse, ApiError> {
    let ttl = ttl.max(limits::LEASE_TTL_MIN.as_secs() as i64);
    if ttl as u64 > limits::TTL_MAX.as_secs() {
        return Err(Cause::TtlTooLarge.into());
    }
    let id = id.try_into().map_err(|_| Error::invalid("a lease's id cannot be negative"))?;
    let request = v1::GrantLeaseRequest { ttl_ms: ttl as u64 * 1000, id, ..Default::default() };
    match cx.node.leases.grant(request, cx.caller, cx.deadline).await {
        Ok(granted) => Ok(LeaseGrantResponse {
            header: header(cx.node, granted.timestamp.into()),
            id: granted.id as i64,
            ttl,
        }),
        // All else that is invalid has been ruled out.
        Err(error) if error.kind() == ErrorKind::Invalid => Err(Cause::LeaseExists.into()),
        Err(error) => Err(error.into()),
    }
}

async fn renew(
    session: Session,
    request: Result<LeaseKeepAliveRequest>,
) -> Result<LeaseKeepAliveResponse, ApiError> {
    let (request, cx) = (request?, session.step(None));
    let renewed = cx.run(request, |cx, request| async move {
        Ok(cx.node.leases.renew((request.id as u64).into(), &cx.caller.access, cx.deadline).await?)
    });
    // The leader renews, and this node may not yet have applied a commit that it has already answered for.
    let (renewed, latest) = futures::join!(renewed, cx.node.barrier.pass(cx.deadline));
    let ttl = match renewed {
        Err(failure) if failure.error.kind() == ErrorKind::Expired => 0,
        renewed => seconds(renewed?.ttl_ms),
    };
    Ok(LeaseKeepAliveResponse { header: header(cx.node, latest?), id: request.id, ttl })
}

/// Rounded down, so that no holder counts on more than it has.
fn seconds(ms: u64) -> i64 {
    (ms / 1000) as i64
}

async fn time_to_live(
    cx: Context<'_>,
    request: LeaseTimeToLiveRequest,
) -> Result<LeaseTimeToLiveResponse> {
    let id = (request.id as u64).into();
    let mut response = LeaseTimeToLiveResponse { id: request.id, ttl: -1, ..Default::default() };
    let found = cx.node.leases.find(id, &cx.caller.access, cx.deadline).await?;
    cx.node.barrier.pass(cx.deadline).await?;
    if let Some(lease) = found {
        (response.ttl, response.granted_ttl) = (seconds(lease.remaining_ms), seconds(lease.ttl_ms));
        if request.keys {
            response.keys = cx
                .node
                .reader
                .read_for(&cx.caller.account, Work::Bulk, move |store| store.leased_keys(id))
                .await?;
            response.keys.retain(|key| cx.caller.access.can_read(key));
        }
    }
    Ok(LeaseTimeToLiveResponse { header: header_now(cx.node), ..response })
}

async fn list(cx: Context<'_>) -> Result<LeaseLeasesResponse> {
    let (mut leases, mut request) = (Vec::new(), v1::ListLeasesRequest::default());
    loop {
        let page = cx.node.leases.list(request, &cx.caller.access, cx.deadline).await?;
        leases.extend(page.leases.iter().map(|lease| LeaseStatus { id: lease.id as i64 }));
        if page.next <= request.start {
            return Ok(LeaseLeasesResponse { header: header_now(cx.node), leases });
        }
        request.start = page.next;
    }
}
