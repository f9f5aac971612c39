//! The `Lock` service, by the recipe that Neap's own locks follow: the oldest key under `NAME/` holds the lock.

use std::{ops::ControlFlow, time::Duration};

use bytes::Bytes;
use futures::{StreamExt, future, stream};
use neap_etcd_proto::{
    Compare, DeleteRangeRequest, KeyValue, LeaseGrantRequest, PutRequest, RangeRequest, RequestOp,
    ResponseHeader, TxnRequest, TxnResponse,
    compare::TargetUnion,
    lock::{LockRequest, LockResponse, UnlockRequest, UnlockResponse},
    range_request::{SortOrder, SortTarget},
    response_op::Response,
};
use neap_proto::{Error, ErrorKind, KeyRange, lock};
use tokio::time::{Instant, sleep};

use super::{Cause, kv, lease};
use crate::{
    api::{ApiError, Call, Session},
    caller::Resource,
};

type Result<T> = std::result::Result<T, ApiError>;

/// For a contender that brings no lease. Nothing renews it.
const DEFAULT_TTL_SECONDS: i64 = 60;
const CLEAN_UP_FOR: Duration = Duration::from_secs(300);

impl Call for LockRequest {
    type Answer = LockResponse;

    async fn call(self, session: &Session) -> Result<LockResponse> {
        let (header, own) = session.acquire(self.name, self.lease, Bytes::new()).await?;
        Ok(LockResponse { header, key: own.key })
    }
}

impl Call for UnlockRequest {
    type Answer = UnlockResponse;

    async fn call(self, session: &Session) -> Result<UnlockResponse> {
        Ok(UnlockResponse { header: session.txn(Vec::new(), vec![delete(self.key)]).await?.header })
    }
}

fn is_passing(failure: &ApiError) -> bool {
    matches!(
        failure.error.kind(),
        ErrorKind::Unavailable | ErrorKind::Busy | ErrorKind::OutcomeUnknown
    )
}

pub(super) fn delete(key: Bytes) -> RequestOp {
    DeleteRangeRequest { key, ..DeleteRangeRequest::default() }.into()
}

/// Looks for a lock's oldest or newest contender. It asks for one key, and for more only while those that it gets belong
/// to locks with longer names.
pub(super) struct Search {
    queue: KeyRange,
    pub request: RangeRequest,
}

impl Search {
    pub fn new(name: &[u8], order: SortOrder) -> Self {
        let queue = lock::queue(name);
        let request = RangeRequest {
            key: queue.start.clone(),
            range_end: queue.end.clone(),
            limit: 1,
            sort_target: SortTarget::Create.into(),
            sort_order: order.into(),
            ..RangeRequest::default()
        };
        Self { queue, request }
    }

    /// The contender in an answer to `request`, if the lock has any; `Continue` if the request must be made again.
    pub fn look_in(&mut self, kvs: &[KeyValue], more: bool) -> ControlFlow<Option<KeyValue>> {
        match kvs.iter().find(|kv| lock::contends(&self.queue, &kv.key)) {
            None if more => {
                self.request.limit = self.request.limit.saturating_mul(8);
                ControlFlow::Continue(())
            }
            contender => ControlFlow::Break(contender.cloned()),
        }
    }

    /// For a transaction whose last operation was `request`. Its compares must have held.
    pub fn look_in_txn(&mut self, txn: &TxnResponse) -> Result<ControlFlow<Option<KeyValue>>> {
        match txn.responses.last().and_then(|last| last.response.as_ref()) {
            Some(Response::ResponseRange(found)) => Ok(self.look_in(&found.kvs, found.more)),
            _ => Err(Cause::SessionExpired.into()),
        }
    }
}

pub(super) fn revision_in(header: Option<ResponseHeader>) -> u64 {
    header.map_or(0, |header| header.revision as u64)
}

impl Session {
    /// Returns the contender's key once it is the oldest.
    pub(super) async fn acquire(
        &self,
        name: Bytes,
        lease: i64,
        value: Bytes,
    ) -> Result<(Option<ResponseHeader>, KeyValue)> {
        let _waiting = self.caller.account.charge(Resource::Contenders, 1)?;
        let contender = self.clone();
        let acquired = async move {
            // A task of its own, so that a key that is put after the caller has gone is deleted too.
            let lined_up = tokio::spawn(contender.clone().line_up(name.clone(), lease, value));
            let mut place = lined_up.await.map_err(Error::internal)??;
            let header = contender.wait_for_turn(&name, &place.own).await?;
            place.is_kept = true;
            Ok((header, place.own.clone()))
        };
        let acquired = self.guard(stream::once(acquired)).boxed().next().await;
        acquired.unwrap_or_else(|| Err(Cause::InvalidToken.into()))
    }
}

/// A key in a queue. It is deleted when this is dropped, unless it is kept, or a later call has taken it over.
struct Place {
    session: Session,
    own: KeyValue,
    is_kept: bool,
}

impl Drop for Place {
    fn drop(&mut self) {
        if !self.is_kept {
            let (session, KeyValue { key, mod_revision, .. }) =
                (self.session.clone(), self.own.clone());
            let is_ours = Compare::equal(key.clone(), TargetUnion::ModRevision(mod_revision));
            let until = Instant::now() + CLEAN_UP_FOR;
            tokio::spawn(async move {
                // A caller often gives up because the cluster is out of reach.
                while session
                    .txn(vec![is_ours.clone()], vec![delete(key.clone())])
                    .await
                    .is_err_and(|error| is_passing(&error))
                    && Instant::now() < until
                {
                    sleep(CLEAN_UP_FOR / 600).await;
                }
            });
        }
    }
}

impl Session {
    pub(super) async fn txn(
        &self,
        compare: Vec<Compare>,
        success: Vec<RequestOp>,
    ) -> Result<TxnResponse> {
        let request = TxnRequest { compare, success, failure: Vec::new() };
        self.step(None)
            .run(request, |cx, request| kv::txn(cx, request, false))
            .await?
            .decode()
            .await
    }

    /// A key that the lease has in the queue already keeps its place.
    async fn line_up(self, name: Bytes, mut lease: i64, value: Bytes) -> Result<Place> {
        let queue = lock::queue(&name);
        self.caller.access.read_range(&queue)?;
        if lease == 0 {
            let request = LeaseGrantRequest { ttl: DEFAULT_TTL_SECONDS, id: 0 };
            lease = self.step(None).run(request, lease::grant).await?.id;
        }
        let key = Bytes::from([&queue.start, format!("{lease:x}").as_bytes()].concat());
        let put = PutRequest { lease, ..PutRequest::new(key.clone(), value) };
        let mut search = Search::new(&name, SortOrder::Ascend);
        let oldest = RangeRequest { keys_only: true, ..search.request.clone() };
        let written = self
            .txn(Vec::new(), vec![put.into(), RangeRequest::key(key).into(), oldest.into()])
            .await?;
        let own = written.firsts().next().flatten().ok_or(Cause::SessionExpired)?.clone();
        let oldest = search.look_in_txn(&written)?.break_value().flatten();
        // Whatever becomes of this call, it must not release a lock that an earlier one may have been given.
        let is_kept = own.version > 1 && oldest.is_none_or(|oldest| oldest.key == own.key);
        Ok(Place { session: self, own, is_kept })
    }

    async fn wait_for_turn(&self, name: &[u8], own: &KeyValue) -> Result<Option<ResponseHeader>> {
        let is_there =
            Compare::equal(own.key.clone(), TargetUnion::CreateRevision(own.create_revision));
        let mut search = Search::new(name, SortOrder::Descend);
        (search.request.max_create_revision, search.request.keys_only) =
            (own.create_revision - 1, true);
        loop {
            let seen =
                match self.txn(vec![is_there.clone()], vec![search.request.clone().into()]).await {
                    Err(error) if is_passing(&error) => {
                        self.pause().await?;
                        continue;
                    }
                    seen => seen?,
                };
            let ahead = match search.look_in_txn(&seen)? {
                ControlFlow::Continue(()) => continue,
                ControlFlow::Break(None) => return Ok(seen.header),
                ControlFlow::Break(Some(ahead)) => KeyRange::key(ahead.key),
            };
            let changed = async {
                let after = self.node.reader.snapshot_of(revision_in(seen.header)).await?;
                let mut watch = self.watch_changes(after, ahead)?;
                while !self.wait_for_events(&mut watch, future::pending).await? {}
                Result::<_>::Ok(())
            };
            match changed.await {
                Err(failure) if failure.error.kind() != ErrorKind::Expired => return Err(failure),
                _ => {}
            }
        }
    }
}
