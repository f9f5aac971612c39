//! The `Lease` service.

use futures::{StreamExt, stream};
use neap_etcd_proto::{
    LeaseGrantRequest, LeaseGrantResponse, LeaseKeepAliveRequest, LeaseKeepAliveResponse,
    LeaseLeasesRequest, LeaseLeasesResponse, LeaseRevokeRequest, LeaseRevokeResponse, LeaseStatus,
    LeaseTimeToLiveRequest, LeaseTimeToLiveResponse,
};
use neap_proto::{Error, ErrorKind, Result, Timestamp, limits, v1};

use super::{Cause, Moment, header, header_now};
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
        LeaseRevokeResponse { header: header(cx.node, Moment::of_commit(cx, revoked).await?.revision) }
    };
    LeaseTimeToLiveRequest => LeaseTimeToLiveResponse, in ControlBytes,
        |cx, request| cx.afford(time_to_live(cx, request).await?)?;
    LeaseLeasesRequest => LeaseLeasesResponse, in ControlBytes, |cx, _| {
        let leases = all(cx, None).await?.iter().map(|lease| LeaseStatus { id: lease.id as i64 }).collect();
        cx.afford(LeaseLeasesResponse { header: header_now(cx.node), leases })?
    };
}

impl Inbound {
    pub async fn keep_alive(&mut self) -> Result<Outbound, ApiError> {
        let (requests, session) =
            (self.many(Resource::ControlBytes, CONTROL_BYTES).await?, self.session.clone());
        let renewals = requests
            .map(move |request| detached(renew(session.clone(), request)))
            .buffered(RENEWALS_AT_ONCE);
        // A client moves to another node only when its stream ends, and it must do so before its leases lapse.
        let health = self.session.node.health.clone();
        let renewals =
            stream::try_unfold((renewals.boxed(), health), |(mut renewals, health)| async move {
                let renewed = tokio::select! {
                    biased;
                    renewed = renewals.next() => renewed.transpose()?,
                    () = health.wait_until_cut_off() => return Err(Cause::NoLeader.into()),
                };
                Ok(renewed.map(|renewed| (renewed, (renewals, health))))
            });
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
            header: header(
                cx.node,
                Moment::of_commit(cx, granted.timestamp.into()).await?.revision,
            ),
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
    let (renewed, latest) = futures::join!(renewed, Moment::latest(cx));
    let ttl = match renewed {
        Err(failure) if failure.error.kind() == ErrorKind::Expired => 0,
        renewed => seconds(renewed?.ttl_ms),
    };
    Ok(LeaseKeepAliveResponse { header: header(cx.node, latest?.revision), id: request.id, ttl })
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

/// The leases that the caller may list. With `not_before`, this node answers by itself.
pub(super) async fn all(cx: Context<'_>, not_before: Option<Timestamp>) -> Result<Vec<v1::Lease>> {
    let (mut leases, mut start) = (Vec::new(), 0);
    loop {
        let request = v1::ListLeasesRequest { start, not_before: not_before.map(Timestamp::get) };
        let page = cx.node.leases.list(request, &cx.caller.access, cx.deadline).await?;
        leases.extend(page.leases);
        if page.next <= start {
            return Ok(leases);
        }
        start = page.next;
    }
}
