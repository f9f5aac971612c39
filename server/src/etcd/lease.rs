//! The `Lease` service.

use futures::{FutureExt, StreamExt, TryStreamExt};
use neap_etcd_proto::{
    LeaseGrantRequest, LeaseGrantResponse, LeaseKeepAliveRequest, LeaseKeepAliveResponse,
    LeaseLeasesRequest, LeaseLeasesResponse, LeaseRevokeRequest, LeaseRevokeResponse, LeaseStatus,
    LeaseTimeToLiveRequest, LeaseTimeToLiveResponse, lease_server::Lease,
};
use neap_proto::{Error, ErrorKind, Result, limits, v1};
use tonic::{Request, Response, Streaming};

use super::{Front, Responses, Session, errors::*, header, header_now};
use crate::rpc::{Answer, Context};

/// A client renews all its leases on one stream.
const RENEWALS_AT_ONCE: usize = 64;

#[tonic::async_trait]
impl Lease for Front {
    type LeaseKeepAliveStream = Responses<LeaseKeepAliveResponse>;

    async fn lease_grant(&self, request: Request<LeaseGrantRequest>) -> Answer<LeaseGrantResponse> {
        self.answer(request, |cx, request| grant(cx, request).boxed()).await
    }

    async fn lease_revoke(
        &self,
        request: Request<LeaseRevokeRequest>,
    ) -> Answer<LeaseRevokeResponse> {
        self.answer(request, |cx, request| revoke(cx, request.id as u64).boxed()).await
    }

    async fn lease_keep_alive(
        &self,
        request: Request<Streaming<LeaseKeepAliveRequest>>,
    ) -> Answer<Self::LeaseKeepAliveStream> {
        let (session, requests) = self.open(request)?;
        let renewer = session.clone();
        let renewals = requests
            .map_err(|status| Error::invalid(status.message()))
            .map(move |request| renew(renewer.clone(), request))
            .buffered(RENEWALS_AT_ONCE);
        Ok(Response::new(session.guard(renewals)))
    }

    async fn lease_time_to_live(
        &self,
        request: Request<LeaseTimeToLiveRequest>,
    ) -> Answer<LeaseTimeToLiveResponse> {
        self.answer(request, |cx, request| time_to_live(cx, request).boxed()).await
    }

    async fn lease_leases(
        &self,
        request: Request<LeaseLeasesRequest>,
    ) -> Answer<LeaseLeasesResponse> {
        self.answer(request, |cx, _| list(cx).boxed()).await
    }
}

pub(super) async fn grant(
    cx: Context<'_>,
    LeaseGrantRequest { ttl, id }: LeaseGrantRequest,
) -> Result<LeaseGrantResponse> {
    let ttl = ttl.max(limits::LEASE_TTL_MIN.as_secs() as i64);
    if ttl as u64 > limits::TTL_MAX.as_secs() {
        return Err(TTL_TOO_LARGE.into());
    }
    let id = id.try_into().map_err(|_| Error::invalid("a lease's id cannot be negative"))?;
    let request = v1::GrantLeaseRequest { ttl_ms: ttl as u64 * 1000, id, ..Default::default() };
    match cx.node.leases.grant(request, &cx.caller.access, cx.deadline).await {
        Ok(granted) => Ok(LeaseGrantResponse {
            header: header(cx.node, granted.timestamp.into()),
            id: granted.id as i64,
            ttl,
        }),
        // All else that is invalid has been ruled out.
        Err(error) if error.kind() == ErrorKind::Invalid => Err(LEASE_EXISTS.into()),
        Err(error) => Err(error),
    }
}

async fn revoke(cx: Context<'_>, id: u64) -> Result<LeaseRevokeResponse> {
    let request = v1::RevokeLeaseRequest { id, ..Default::default() };
    let revoked = cx.node.leases.revoke(request, &cx.caller.access, cx.deadline).await?;
    Ok(LeaseRevokeResponse { header: header(cx.node, revoked) })
}

async fn renew(
    session: Session,
    request: Result<LeaseKeepAliveRequest>,
) -> Result<LeaseKeepAliveResponse> {
    let (request, cx) = (request?, session.context());
    let renewed = cx.run(request, |cx, request| {
        cx.node.leases.renew((request.id as u64).into(), &cx.caller.access, cx.deadline)
    });
    // The leader renews, and this node may not yet have applied a commit that it has already answered for.
    let (renewed, latest) = futures::join!(renewed, cx.node.barrier.pass(cx.deadline));
    let ttl = match renewed {
        Err(error) if error.kind() == ErrorKind::Expired => 0,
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
            response.keys = cx.node.reader.with_engine(move |store| store.leased_keys(id)).await?;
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
