//! The reads and writes of keys. Each goes to the transaction that it names, or else stands alone.

use std::time::Duration;

use neap_proto::{
    Error, ErrorKind, KeyRange, RequestId, Result, Timestamp, check,
    v1::{self, Mutation, delete_request::Keys, resolve_response},
};

use super::{
    ApiError, Call, Session,
    call::{Context, calls},
    inbound::Shape,
};
use crate::{
    caller::Work,
    kv::{ReadAt, Resolution, bounded, got, page_query, parse_id},
    mvcc::Store,
    pb::{Empty, RollbackLost, txn_call},
    txn::{Begun, FirstRead, Handle},
};

const NOTE_TIMEOUT: Duration = Duration::from_secs(5);

calls! {
    // Field 7 is a read set.
    v1::GetRequest => v1::GetResponse, shaped Shape(|tag| (tag == 7).then_some(Shape::FLAT)), |cx, mut request| {
        let begun = cx.begin_if_asked(&mut request).await?;
        let found = cx.afford(cx.get(request).await?)?;
        v1::GetResponse { begun: begun.map(|begun| begun.hand_over(found.snapshot)), ..found }
    };
    v1::MultiGetRequest => v1::MultiGetResponse, |cx, mut request| {
        let begun = cx.begin_if_asked(&mut request).await?;
        let found = cx.afford(cx.multi_get(request).await?)?;
        v1::MultiGetResponse { begun: begun.map(|begun| begun.hand_over(found.snapshot)), ..found }
    };
    v1::ScanRequest => v1::ScanResponse, |cx, mut request| {
        let begun = cx.begin_if_asked(&mut request).await?;
        let page = cx.afford(cx.scan_page(request).await?)?;
        v1::ScanResponse { begun: begun.map(|begun| begun.hand_over(page.snapshot)), ..page }
    };
    v1::HistoryRequest => v1::HistoryResponse, |cx, v1::HistoryRequest { key, before }| {
        check::key(&key)?;
        cx.node.barrier.pass(cx.deadline).await?;
        let before = before.map_or(Timestamp::MAX, Timestamp::from);
        let read = cx.node.reader.read_for(&cx.caller.account, Work::Bulk, move |store| store.history(&key, before));
        cx.afford(read.await?)?
    };
    v1::TakeSnapshotRequest => v1::TakeSnapshotResponse, |cx, v1::TakeSnapshotRequest { stale }| {
        cx.node.barrier.wait_for(ReadAt::new(false, None, stale)?, cx.deadline).await?;
        let (snapshot, revision) = cx.node.replica.store().newest();
        let now = if stale { cx.node.time.now() } else { cx.node.time.once_known(cx.deadline).await? };
        v1::TakeSnapshotResponse { snapshot: snapshot.get(), cluster_time: now.get(), revision }
    };
    v1::UsageRequest => v1::UsageResponse, |cx, v1::UsageRequest { prefix, depth, start, at }| {
        let range = KeyRange::prefix(&prefix);
        let range = KeyRange { start: start.max(range.start), ..range };
        check::range(&range)?;
        let snapshot = cx.node.barrier.wait_for(ReadAt::new(false, at, false)?, cx.deadline).await?;
        let count = move |store: &Store| store.usage(range, prefix.len(), depth.max(1) as usize, snapshot);
        cx.afford(cx.node.reader.read_for(&cx.caller.account, Work::Bulk, count).await?)?
    };
    v1::PinRequest => v1::PinResponse,
        |cx, request| cx.node.pins.pin(request, cx.caller, cx.deadline).await.map(|()| v1::PinResponse {})?;
    v1::BeginRequest => v1::BeginResponse,
        |cx, request| cx.node.transactions.begin(request, cx.caller, cx.deadline).await?;
    v1::CommitRequest => v1::WriteResponse, |cx, request| {
        written(cx.node.txn_router.call(request.txn, txn_call::Kind::Commit(Empty {}), cx.deadline).await?)
    };
    v1::RollbackRequest => v1::RollbackResponse, |cx, request| {
        cx.node.txn_router.call::<()>(request.txn, txn_call::Kind::Rollback(Empty {}), cx.deadline).await?;
        v1::RollbackResponse {}
    };
    v1::RollbackLostRequest => v1::RollbackResponse, |cx, v1::RollbackLostRequest { id, keep }| {
        cx.node.txn_router.roll_back_lost(RollbackLost { id, keep, owner: cx.caller.access.id.get() }, cx.deadline).await;
        v1::RollbackResponse {}
    };
    v1::ResolveRequest => v1::ResolveResponse, |cx, request| {
        let id = request.request_id.parse()?;
        let (resolution, timestamp) = match cx.node.commits.resolve(id, cx.deadline).await? {
            Resolution::Committed(timestamp) => (resolve_response::Resolution::Committed, timestamp.get()),
            Resolution::NotCommitted(_) => (resolve_response::Resolution::NotCommitted, 0),
            Resolution::TooOld => (resolve_response::Resolution::TooOld, 0),
        };
        v1::ResolveResponse { resolution: resolution.into(), timestamp }
    };
}

impl Call for v1::WriteRequest {
    type Answer = v1::WriteResponse;
    /// Field 2 is a read set.
    const SHAPE: Shape = Shape(|tag| (tag == 2).then_some(Shape::FLAT));

    async fn call(self, session: &Session) -> Result<v1::WriteResponse, ApiError> {
        let commits = self.txn.clone().filter(|_| self.commit);
        let result = session
            .context()
            .run(self, |cx, request| async move { Ok(written(cx.write(request).await?)) });
        let result = result.await;
        if let (Some(txn), Err(failure)) = (commits, &result) {
            Box::pin(session.note_refused_commit(txn, &failure.error)).await;
        }
        result
    }
}

impl Call for v1::PutRequest {
    type Answer = v1::WriteResponse;

    async fn call(self, session: &Session) -> Result<v1::WriteResponse, ApiError> {
        let Self { key, value, txn, request_id, ttl_ms, lease, if_absent, if_version } = self;
        if if_absent && if_version.is_some() {
            return Err(
                Error::invalid("a put cannot have both `if_absent` and `if_version`").into()
            );
        }
        let conditions = condition(&key, if_version.or(if_absent.then_some(0)));
        let put = v1::mutation::Put { key, value, ttl_ms, expires_at: 0, lease };
        v1::WriteRequest { conditions, ..single(put.into(), txn, request_id) }.call(session).await
    }
}

impl Call for v1::AddRequest {
    type Answer = v1::WriteResponse;

    async fn call(self, session: &Session) -> Result<v1::WriteResponse, ApiError> {
        single(Mutation::add(self.key, self.delta), self.txn, self.request_id).call(session).await
    }
}

impl Call for v1::DeleteRequest {
    type Answer = v1::WriteResponse;

    async fn call(self, session: &Session) -> Result<v1::WriteResponse, ApiError> {
        let (conditions, mutation) = match (self.keys, self.if_version) {
            (Some(Keys::Key(key)), version) => (condition(&key, version), Mutation::delete(key)),
            (Some(Keys::Range(range)), None) => (Vec::new(), Mutation::delete_range(range)),
            (Some(Keys::Prefix(prefix)), None) => {
                (Vec::new(), Mutation::delete_range(KeyRange::prefix(prefix)))
            }
            (Some(_), Some(_)) => {
                return Err(Error::invalid("`if_version` needs a single key").into());
            }
            (None, _) => {
                return Err(Error::invalid("a delete needs a key, a range or a prefix").into());
            }
        };
        v1::WriteRequest { conditions, ..single(mutation, self.txn, self.request_id) }
            .call(session)
            .await
    }
}

fn condition(key: &bytes::Bytes, version: Option<u64>) -> Vec<v1::Condition> {
    Vec::from_iter(version.map(|version| v1::Condition { key: key.clone(), version, created: 0 }))
}

fn single(mutation: Mutation, txn: Option<String>, request_id: String) -> v1::WriteRequest {
    v1::WriteRequest { mutations: vec![mutation], txn, request_id, ..Default::default() }
}

pub(super) fn written(timestamp: Timestamp) -> v1::WriteResponse {
    v1::WriteResponse { timestamp: timestamp.get() }
}

impl Session {
    /// Tells a transaction that a write with the commit flag was refused, perhaps before it got there. A plain commit
    /// must then fail, or it would commit the transaction without its last writes.
    pub async fn note_refused_commit(&self, txn: String, refusal: &Error) {
        // Only the transaction's node gives these, so it has seen the write.
        let has_arrived = matches!(refusal.kind(), ErrorKind::Conflict | ErrorKind::Expired);
        if !has_arrived
            && txn.parse::<Handle>().is_ok_and(|handle| handle.owner == self.caller.access.id)
        {
            let (note, deadline) = (
                txn_call::Kind::LastWritesRefused(Empty {}),
                self.step(Some(NOTE_TIMEOUT)).deadline,
            );
            // If that node cannot be reached, the router makes sure that the transaction never commits.
            self.node.txn_router.call::<()>(txn, note, deadline).await.ok();
        }
    }
}

impl Context<'_> {
    pub(super) async fn begin_if_asked(self, read: &mut impl FirstRead) -> Result<Option<Begun>> {
        Begun::if_asked(&self.node.transactions, read, self.caller, self.deadline).await
    }

    async fn get(self, request: v1::GetRequest) -> Result<v1::GetResponse> {
        if request.for_update {
            return Box::pin(self.get_for_update(request)).await;
        }
        if request.turn_id != 0 || request.reads.is_some() {
            return Err(Error::invalid(
                "`turn_id` and `reads` go only with `for_update`, and not with `txn`",
            ));
        }
        let v1::GetRequest { key, txn, at, stale, peek, .. } = request;
        let mut found = self
            .multi_get(v1::MultiGetRequest { keys: vec![key], txn, at, stale, peek, begin: None })
            .await?;
        let lookup = found.results.pop().ok_or_else(|| Error::internal("no result"))?;
        Ok(got(lookup, found.snapshot.into()))
    }

    async fn get_for_update(self, request: v1::GetRequest) -> Result<v1::GetResponse> {
        let (
            Self { node, deadline, .. },
            v1::GetRequest { key, txn, at, stale, turn_id, reads, peek, .. },
        ) = (self, request);
        check::key(&key)?;
        let refuse = |why| Err(Error::invalid(format!("a read for update {why}")));
        match txn {
            _ if stale => refuse("cannot be stale"),
            _ if peek => refuse("cannot be a peek"),
            None if turn_id == 0 => refuse("needs a transaction: give `txn`, `begin` or `turn_id`"),
            None if reads.as_ref().is_some_and(|reads| at != Some(reads.snapshot)) => {
                refuse("with `reads` needs their snapshot as `at`")
            }
            None => {
                node.turns.take(key, turn_id, at, reads.map(bounded).transpose()?, deadline).await
            }
            Some(_) if turn_id != 0 || at.is_some() || reads.is_some() => {
                refuse("in a server-held transaction cannot have `turn_id`, `at` or `reads`")
            }
            Some(token) => {
                node.txn_router.call(token, txn_call::Kind::GetForUpdate(key), deadline).await
            }
        }
    }

    async fn multi_get(self, mut request: v1::MultiGetRequest) -> Result<v1::MultiGetResponse> {
        request.keys.iter().try_for_each(|key| check::key(key))?;
        let at = ReadAt::new(request.txn.is_some(), request.at, request.stale)?;
        if let Some(token) = request.txn.take() {
            return self
                .node
                .txn_router
                .call(token, txn_call::Kind::Get(request), self.deadline)
                .await;
        }
        let snapshot = self.node.barrier.wait_for(at, self.deadline).await?;
        let keys = request.keys.into_iter().map(|key| (key, None)).collect();
        self.node.reader.look_up(keys, snapshot, &self.caller.account).await
    }

    pub(super) async fn scan_page(self, mut request: v1::ScanRequest) -> Result<v1::ScanResponse> {
        let query = page_query(&request)?;
        let at = ReadAt::new(request.txn.is_some(), request.at, request.stale)?;
        if let Some(token) = request.txn.take() {
            return self
                .node
                .txn_router
                .call(token, txn_call::Kind::Scan(request), self.deadline)
                .await;
        }
        let (snapshot, detail) =
            (self.node.barrier.wait_for(at, self.deadline).await?, query.detail);
        Ok(self
            .node
            .reader
            .read_page(query, snapshot, &self.caller.account)
            .await?
            .into_response(detail, snapshot))
    }

    /// Commits the mutations, alone or as the last of a server-held transaction. Or buffers them there, and returns zero.
    async fn write(self, mut request: v1::WriteRequest) -> Result<Timestamp> {
        let Some(token) = request.txn.take() else {
            if request.commit {
                return Err(Error::invalid("`commit` needs the `txn` to commit"));
            }
            return self.node.commits.write(request, self.caller, self.deadline).await;
        };
        check::guarded(&request.mutations, &request.conditions)?;
        let id = parse_id(&request.request_id)?;
        if request.reads.is_some() || request.turn_id != 0 {
            return Err(Error::invalid(
                "a write in a server-held transaction cannot carry `reads` or `turn_id`",
            ));
        }
        if !request.conditions.is_empty() {
            return Err(Error::invalid(
                "a write in a transaction cannot have a condition: read the key in the transaction instead",
            ));
        }
        request.request_id = id.unwrap_or_else(|| RequestId::new(self.node.time.now())).to_string();
        self.node.txn_router.call(token, txn_call::Kind::Write(request), self.deadline).await
    }
}
