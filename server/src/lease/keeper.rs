//! On the leader: takes renewals, and proposes the lapse of the leases whose time is up.
//!
//! Invariant: once a renewal is acknowledged, the lease lasts its TTL from when that call was sent.
//! - A later leader is elected after the renewal's read barrier, and starts every timer afresh.
//! - An earlier lapse may still be on its way to the log. So each fresh start claims a new *epoch* there before it
//!   acknowledges anything, and a lapse of an earlier epoch does nothing.
//! - Within an epoch, a lease that has been found due is never renewed.

use std::{sync::Arc, time::Duration};

use neap_proto::{
    Error, Result, Timestamp,
    v1::{self, ListLeasesResponse, RenewLeaseResponse},
};
use parking_lot::Mutex;
use tokio::time::{Instant, sleep, timeout};

use super::timers::Timers;
use crate::{
    ids::LeaseId,
    kv::{Proposer, ReadBarrier, StoreReader},
    mvcc::{Lease, Store, lease_ended, revoked},
    pb::{Lapse, ListLeases, RenewLease, command, lapse::Due},
    raft::{Cluster, Consensus},
    replica::Replica,
};

const ROUND_INTERVAL: Duration = Duration::from_millis(100);
const ROUND_TIMEOUT: Duration = Duration::from_secs(10);
/// The most leases in one proposal, and in one page of a listing.
const PAGE_LEASES: usize = 4096;

#[derive(derive_new::new)]
pub(crate) struct LeaseKeeper {
    cluster: Arc<Cluster>,
    consensus: Arc<Consensus>,
    replica: Arc<Replica>,
    proposer: Arc<Proposer>,
    barrier: Arc<ReadBarrier>,
    reader: Arc<StoreReader>,
    #[new(default)]
    epoch: Mutex<Option<Epoch>>,
}

struct Epoch {
    number: u64,
    term: u64,
    timers: Timers,
    /// Every lease that was granted up to here has a timer.
    seen: Timestamp,
}

fn taking_over() -> Error {
    Error::unavailable("the leader is taking over the leases")
}

impl LeaseKeeper {
    /// The term in which this node leads.
    fn own_term(&self) -> Option<u64> {
        let view = self.cluster.view();
        view.is_leader().then_some(view.term)
    }

    /// Passes the read barrier as the leader, and returns the term.
    async fn confirm(&self, deadline: Instant) -> Result<u64> {
        self.consensus.check_leading()?;
        let term = self.own_term();
        self.barrier.pass(deadline).await?;
        term.filter(|_| self.own_term() == term).ok_or_else(taking_over)
    }

    /// Uses the epoch, if it is of this term and the latest in the log.
    fn in_epoch<T>(&self, term: u64, action: impl FnOnce(&mut Epoch) -> T) -> Result<T> {
        let mut epoch = self.epoch.lock();
        let latest = (term, self.replica.store().lease_epoch());
        let epoch = epoch.as_mut().filter(|epoch| (epoch.term, epoch.number) == latest);
        epoch.map(action).ok_or_else(taking_over)
    }

    pub async fn renew(
        &self,
        request: RenewLease,
        deadline: Instant,
    ) -> Result<RenewLeaseResponse> {
        let (id, token) = (LeaseId::from(request.id), request.token.into());
        // The node that took the call may not have applied the token's revocation.
        let check_token =
            || self.replica.store().tokens().has(token).then_some(()).ok_or_else(revoked);
        // On a slow cluster the caller may give up before the barrier, time after time. More time is always safe.
        if let (Some(term), Ok(Some(Some(lease)))) =
            (self.own_term(), self.replica.store().lease_cached(id))
            && lease.check_owner(token).and(check_token()).is_ok()
        {
            self.in_epoch(term, |epoch| epoch.timers.renew(&lease)).ok();
        }
        let term = self.confirm(deadline).await?;
        check_token()?;
        let epoch = self.replica.store().lease_epoch();
        let lease = match self.replica.store().lease_cached(id)? {
            Some(lease) => lease,
            None => self.reader.with_engine(move |store| store.lease(id)).await?,
        };
        let lease = lease.ok_or_else(|| lease_ended(id))?;
        lease.check_owner(token)?;
        // It may have lapsed since it was read, and then its timer is gone.
        let is_there = || self.replica.store().lease_cached(id).ok().flatten().flatten();
        let renew = |now: &mut Epoch| {
            now.number == epoch
                && is_there().is_some_and(|again| again.granted == lease.granted)
                && now.timers.renew(&lease)
        };
        match self.in_epoch(term, renew)? {
            true => Ok(RenewLeaseResponse { ttl_ms: lease.stored.ttl_ms }),
            // The lapse may yet be lost in a failover, so only the log can say that the lease has ended.
            false => Err(Error::unavailable(format!("lease {id} is about to lapse"))),
        }
    }

    pub async fn list(&self, request: ListLeases, deadline: Instant) -> Result<ListLeasesResponse> {
        let term = self.confirm(deadline).await?;
        self.page(request, Some(term)).await
    }

    /// Lists what this node has applied, with the time that is left if it leads in `term`.
    pub async fn page(&self, request: ListLeases, term: Option<u64>) -> Result<ListLeasesResponse> {
        let ListLeases { start, owner, just_one } = request;
        let limit = if just_one { 1 } else { PAGE_LEASES + 1 };
        let read = move |store: &Store| store.leases(Timestamp::ZERO, start.into(), limit);
        let mut leases = self.reader.with_engine(read).await?;
        let next = leases.get(PAGE_LEASES).map_or(0, |lease| lease.id.get());
        leases.truncate(PAGE_LEASES);
        leases.retain(|lease| owner.is_none_or(|owner| lease.stored.owner == owner));
        let tokens = self.replica.store().tokens();
        let describe = |lease: &Lease| {
            let owner = tokens.tokens.binary_search_by_key(&lease.owner(), |token| token.id());
            let remaining = term
                .and_then(|term| self.in_epoch(term, |epoch| epoch.timers.remaining(lease)).ok());
            v1::Lease {
                id: lease.id.get(),
                ttl_ms: lease.stored.ttl_ms,
                granted: lease.granted,
                owner: owner.map_or("", |index| tokens.tokens[index].name()).into(),
                keys: lease.stored.keys,
                remaining_ms: remaining.unwrap_or(lease.ttl()).as_millis() as u64,
            }
        };
        Ok(ListLeasesResponse { leases: leases.iter().map(describe).collect(), next })
    }

    pub async fn run(self: Arc<Self>) -> crate::Error {
        let mut view = self.cluster.watch_view();
        loop {
            sleep(ROUND_INTERVAL).await;
            let is_loading = |store: Arc<Store>| store.is_restoring() || store.is_importing();
            if self.own_term().is_none() || is_loading(self.replica.store()) {
                *self.epoch.lock() = None;
                view.wait_for(|view| view.is_leader()).await.map(drop).ok();
            } else if self.replica.store().lease_count() > 0 {
                // After a failure the next round finds the same work.
                timeout(ROUND_TIMEOUT, self.round()).await.ok();
            }
        }
    }

    async fn round(&self) -> Result<()> {
        loop {
            let term = self.confirm(Instant::now() + ROUND_TIMEOUT).await?;
            if self.in_epoch(term, |epoch| epoch.timers.confirm()).is_err() {
                self.claim_epoch(term).await?;
            }
            self.start_timers(term).await?;
            let (epoch, due) =
                self.in_epoch(term, |epoch| (epoch.number, epoch.timers.due(PAGE_LEASES)))?;
            let is_all = due.len() < PAGE_LEASES;
            let leases = self.drop_ended(term, due).await?;
            if !leases.is_empty() {
                self.propose(Lapse { epoch, leases }).await?;
            }
            if is_all {
                return Ok(());
            }
        }
    }

    async fn propose(&self, lapse: Lapse) -> Result<()> {
        self.proposer.propose_internal(vec![command::Kind::Lapse(lapse)]).await
    }

    async fn claim_epoch(&self, term: u64) -> Result<()> {
        let number = self.replica.store().lease_epoch() + 1;
        self.propose(Lapse { epoch: number, leases: Vec::new() }).await?;
        *self.epoch.lock() =
            Some(Epoch { number, term, timers: Timers::new(), seen: Timestamp::ZERO });
        Ok(())
    }

    /// Gives the new leases timers. Those of revoked leases go when they are due, or once they are the most.
    async fn start_timers(&self, term: u64) -> Result<()> {
        let seen = self.in_epoch(term, |epoch| epoch.seen)?;
        let read =
            move |store: &Store| (store.applied(), store.leases(seen, LeaseId::NONE, usize::MAX));
        let (applied, new) = self.reader.with_engine(read).await;
        let (new, count) = (new?, self.replica.store().lease_count() as usize);
        let to_check = self.in_epoch(term, |epoch| {
            new.iter().for_each(|lease| epoch.timers.start(lease));
            epoch.seen = applied;
            if epoch.timers.len() > 2 * count + PAGE_LEASES {
                epoch.timers.all()
            } else {
                Vec::new()
            }
        })?;
        self.drop_ended(term, to_check).await.map(drop)
    }

    /// Drops the timers of those of `leases` that have ended, and returns the rest.
    async fn drop_ended(&self, term: u64, leases: Vec<Due>) -> Result<Vec<Due>> {
        if leases.is_empty() {
            return Ok(leases);
        }
        let sort = move |store: &Store| {
            let (mut live, mut ended) = (Vec::new(), Vec::new());
            for due in leases {
                let is_live =
                    store.lease(due.id.into())?.is_some_and(|lease| lease.granted == due.granted);
                if is_live { &mut live } else { &mut ended }.push(due);
            }
            Result::<_>::Ok((live, ended))
        };
        let (live, ended) = self.reader.with_engine(sort).await?;
        self.in_epoch(term, |epoch| ended.iter().for_each(|lease| epoch.timers.remove(lease)))?;
        Ok(live)
    }
}
