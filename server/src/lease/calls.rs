//! The calls on leases, on any node. Grants and revocations go through the log; the rest go to the leader.

use std::sync::Arc;

use neap_proto::{Error, KeyRange, RequestId, Result, Timestamp, check, v1};
use tokio::{
    sync::Semaphore,
    time::{Instant, timeout_at},
};
use xxhash_rust::xxh3::xxh3_64;

use super::keeper::LeaseKeeper;
use crate::{
    caller::{Access, Caller},
    cluster::Router,
    ids::LeaseId,
    kv::{Commits, ReadAt, ReadBarrier, id_bytes, parse_id},
    pb::{ChangeLease, ListLeases, RenewLease, call, change_lease::Change, command},
};

/// Renewals come all at once after a failover, and must leave room for other calls on the link to the leader.
const RENEWALS_AT_ONCE: usize = 1024;

#[derive(derive_new::new)]
pub(crate) struct Leases {
    router: Arc<Router>,

    barrier: Arc<ReadBarrier>,
    commits: Arc<Commits>,
    keeper: Arc<LeaseKeeper>,
    #[new(value = "Semaphore::new(RENEWALS_AT_ONCE)")]
    renewals: Semaphore,
}

/// A request that is sent again gets the same id. It fits a JSON number.
fn id_for(request: RequestId) -> u64 {
    (xxh3_64(&request.to_bytes()) >> 11).max(1)
}

impl Leases {
    pub async fn grant(
        &self,
        request: v1::GrantLeaseRequest,
        caller: &Caller,
        deadline: Instant,
    ) -> Result<v1::GrantLeaseResponse> {
        check::lease_ttl(request.ttl_ms)?;
        let request_id = self.commits.id_or_new(parse_id(&request.request_id)?, deadline).await?;
        let id = if request.id == 0 { id_for(request_id) } else { request.id };
        let granted = self.change(
            request_id,
            id.into(),
            Change::GrantTtlMs(request.ttl_ms),
            caller,
            deadline,
        );
        Ok(v1::GrantLeaseResponse { id, timestamp: granted.await?.get() })
    }

    pub async fn revoke(
        &self,
        request: v1::RevokeLeaseRequest,
        caller: &Caller,
        deadline: Instant,
    ) -> Result<Timestamp> {
        let request_id = self.commits.id_or_new(parse_id(&request.request_id)?, deadline).await?;
        self.change(
            request_id,
            request.id.into(),
            Change::Revoke(caller.access.is_admin()),
            caller,
            deadline,
        )
        .await
    }

    async fn change(
        &self,
        request_id: RequestId,
        id: LeaseId,
        change: Change,
        caller: &Caller,
        deadline: Instant,
    ) -> Result<Timestamp> {
        let (id, token, change) = (id.get(), caller.access.stored_id().get(), Some(change));
        let command = ChangeLease { request_id: id_bytes(request_id), id, token, change };
        self.commits
            .apply_once(request_id, command::Kind::ChangeLease(command), caller, deadline)
            .await
    }

    pub async fn renew(
        &self,
        id: LeaseId,
        access: &Access,
        deadline: Instant,
    ) -> Result<v1::RenewLeaseResponse> {
        let place = timeout_at(deadline, self.renewals.acquire()).await;
        let _place = place.map_err(|_| Error::busy("too many renewals are waiting"))?;
        let request = RenewLease { id: id.get(), token: access.stored_id().get() };
        let here = || self.keeper.renew(request, deadline);
        self.router.ask_leader(call::Kind::RenewLease(request), here, deadline).await
    }

    pub async fn list(
        &self,
        v1::ListLeasesRequest { start, not_before }: v1::ListLeasesRequest,
        access: &Access,
        deadline: Instant,
    ) -> Result<v1::ListLeasesResponse> {
        self.barrier.wait_for(ReadAt::new(false, not_before, false)?, deadline).await?;
        let request = ListLeases { start, owner: sole_owner(access), just_one: false };
        if not_before.is_some() {
            return self.keeper.page(request, None).await;
        }
        let here = || self.keeper.list(request, deadline);
        self.router.ask_leader(call::Kind::ListLeases(request), here, deadline).await
    }

    /// One lease, if it is there and `access` may list it.
    pub async fn find(
        &self,
        id: LeaseId,
        access: &Access,
        deadline: Instant,
    ) -> Result<Option<v1::Lease>> {
        let request = ListLeases { start: id.get(), owner: sole_owner(access), just_one: true };
        let here = || self.keeper.list(request, deadline);
        let found = self.router.ask_leader(call::Kind::ListLeases(request), here, deadline).await?;
        Ok(found.leases.into_iter().find(|lease| lease.id == id.get()))
    }
}

/// Whose leases `access` may list; `None` for everyone's, which a backup needs.
fn sole_owner(access: &Access) -> Option<u64> {
    access.read_range(&KeyRange::all()).is_err().then(|| access.stored_id().get())
}
