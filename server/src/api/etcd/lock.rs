//! The `Lock` service, by the recipe that Neap's own locks follow: the oldest key under `NAME/` holds the lock.

use std::time::Duration;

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

/// Asks for the keys in the lock's queue, oldest first. Those of locks with longer names are among them.
pub(super) fn by_age(name: &[u8]) -> RangeRequest {
    let KeyRange { start, end } = lock::queue(name);
    let (sort_target, sort_order) = (SortTarget::Create.into(), SortOrder::Ascend.into());
    RangeRequest { key: start, range_end: end, sort_target, sort_order, ..RangeRequest::default() }
}

/// The contenders among the keys that [`by_age`] has found.
pub(super) fn contenders<'a>(
    name: &[u8],
    found: &'a [KeyValue],
) -> impl DoubleEndedIterator<Item = &'a KeyValue> + use<'a> {
    let queue = lock::queue(name);
    found.iter().filter(move |kv| lock::contends(&queue, &kv.key))
}

/// The keys that the last operation of a transaction has found; `None` unless that was a range.
pub(super) fn last_range(response: &TxnResponse) -> Option<&[KeyValue]> {
    match response.responses.last()?.response.as_ref()? {
        Response::ResponseRange(range) => Some(&range.kvs),
        _ => None,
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
        let all = RangeRequest { keys_only: true, ..by_age(&name) };
        let written = self
            .txn(Vec::new(), vec![put.into(), RangeRequest::key(key).into(), all.into()])
            .await?;
        let own = written.firsts().next().flatten().ok_or(Cause::SessionExpired)?.clone();
        let oldest = contenders(&name, last_range(&written).unwrap_or_default()).next();
        // Whatever becomes of this call, it must not release a lock that an earlier one was given.
        let is_kept = own.version > 1 && oldest.is_some_and(|oldest| oldest.key == own.key);
        Ok(Place { session: self, own, is_kept })
    }

    async fn wait_for_turn(&self, name: &[u8], own: &KeyValue) -> Result<Option<ResponseHeader>> {
        let is_there =
            Compare::equal(own.key.clone(), TargetUnion::CreateRevision(own.create_revision));
        let ahead = RangeRequest {
            max_create_revision: own.create_revision - 1,
            keys_only: true,
            ..by_age(name)
        };
        loop {
            let seen = match self.txn(vec![is_there.clone()], vec![ahead.clone().into()]).await {
                Err(error) if is_passing(&error) => {
                    self.pause().await?;
                    continue;
                }
                seen => seen?,
            };
            let older = last_range(&seen).ok_or(Cause::SessionExpired)?;
            let ahead = contenders(name, older).next_back().map(|ahead| KeyRange::key(&ahead.key));
            let Some(ahead) = ahead else { return Ok(seen.header) };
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
