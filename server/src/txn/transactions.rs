//! Server-held transactions, on the node that began them.
//!
//! A transaction is *open*, then perhaps *sealed* while its commit is in doubt, then *ended*. Of an
//! ended one only the result is kept, for a while. After that, and after a restart, its request id
//! still tells whether it committed.

use std::{collections::HashMap, sync::Arc};

use bytes::Bytes;
use neap_proto::{
    Error, ErrorKind, Isolation, RequestId, Result, Timestamp,
    buffer::{Reading, TxnBuffer},
    limits, text,
    v1::{self, open_transaction::Kind},
};
use parking_lot::Mutex;
use prost::Message;
use quick_cache::sync::Cache;
use tokio::time::{Instant, timeout_at};
use tokio_util::sync::CancellationToken;
use xxhash_rust::xxh3::xxh3_64;

use super::{
    ending::{answer_after_end, doubt},
    handle::Handle,
};
use crate::{
    Config,
    auth::Authenticator,
    caller::{Caller, Charge, Resource},
    cluster::{ClusterTime, Gossip},
    kv::{Commits, ReadAt, ReadBarrier, Resolution, StoreReader, Turns, got, id_bytes, page_query},
    pb::{self, reply, txn_call},
    raft::Cluster,
    replica::Replica,
    snapshots::{OpenSnapshot, OpenSnapshots, aborted},
};

const ENDED_TXNS: usize = 20_000;

/// `None` inside means that it ended while a call was waiting for it.
type Slot = Arc<tokio::sync::Mutex<Option<Txn>>>;

struct Open {
    slot: Slot,
    /// See `BeginRequest.id`.
    begin_id: u64,
    aborted: CancellationToken,
}

#[derive(derive_new::new)]
#[allow(clippy::too_many_arguments)]
pub(crate) struct Transactions {
    cluster: Arc<Cluster>,
    replica: Arc<Replica>,
    config: Arc<Config>,
    time: Arc<ClusterTime>,
    snapshots: Arc<OpenSnapshots>,
    gossip: Arc<Gossip>,
    barrier: Arc<ReadBarrier>,
    reader: Arc<StoreReader>,
    turns: Arc<Turns>,
    commits: Arc<Commits>,
    authenticator: Arc<Authenticator>,
    #[new(default)]
    open: Mutex<HashMap<Handle, Open>>,
    #[new(value = "Cache::new(ENDED_TXNS)")]
    ended: Cache<Handle, Result<Timestamp>>,
}

struct Txn {
    buffer: TxnBuffer,
    /// A read for update may move it up, unless the caller chose it.
    snapshot: Timestamp,
    is_past: bool,
    /// Holds the first snapshot.
    open: OpenSnapshot,
    /// 0 unless it may have turns.
    turn_id: u64,
    /// A commit may be in the log, so the buffer must not change.
    sealed: bool,
    /// A write with the commit flag was refused, so the buffer may lack the last writes until they are sent again.
    is_incomplete: bool,
    /// The writes buffered so far, each with a hash of its mutations, so that a late copy of one is ignored.
    write_ids: HashMap<RequestId, u64>,
    began: Instant,
    used: Instant,
    bytes: Charge,
    _count: Charge,
}

impl Txn {
    fn correct_charge(&mut self) {
        self.bytes.set(self.buffer.memory_bytes() + self.write_ids.len() * 32);
    }
}

fn rolled_back() -> Error {
    Error::expired("the transaction was rolled back")
}

impl Transactions {
    pub fn open_count(&self) -> usize {
        self.open.lock().len()
    }

    pub async fn begin(
        &self,
        request: v1::BeginRequest,
        caller: &Caller,
        deadline: Instant,
    ) -> Result<v1::BeginResponse> {
        let isolation = v1::Isolation::try_from(request.isolation).map_err(|_| {
            Error::invalid(format!("{} is not an isolation level", request.isolation))
        })?;
        let isolation = Isolation::from(isolation);
        let count = caller.account.charge(Resource::Transactions, 1)?;
        let bytes = caller.account.overdraw(Resource::TransactionBytes, 0);
        let open = |snapshot: &dyn Fn() -> Timestamp| {
            self.snapshots.open(Kind::Transaction, caller, snapshot)
        };
        let (snapshot, open) = match request.at.map(Timestamp::from) {
            Some(_) if isolation == Isolation::ReadCommitted => {
                return Err(Error::invalid(
                    "a read-committed transaction cannot begin at a past time",
                ));
            }
            Some(at) => {
                self.barrier.wait_for(ReadAt::At(at), deadline).await?;
                let open = open(&|| at);
                self.gossip.confirm_snapshot(at, deadline).await.map(|()| (at, open))?
            }
            None if isolation == Isolation::ReadCommitted => {
                (self.barrier.pass(deadline).await?, open(&|| Timestamp::MAX))
            }
            None => {
                self.barrier.pass(deadline).await?;
                let open = open(&|| self.replica.store().applied());
                (open.snapshot, open)
            }
        };
        // The id carries the end of the transaction's life, so it is still fresh whenever that commits.
        let id = RequestId::new(
            self.time.once_known(deadline).await?.saturating_add(self.config.txn_lifetime),
        );
        let handle = Handle::new(self.cluster.id, id, caller.access.id);
        let aborted = open.owner.aborted.clone();
        let txn = Txn {
            buffer: TxnBuffer::new(isolation),
            snapshot,
            is_past: request.at.is_some(),
            open,
            turn_id: 0,
            sealed: false,
            is_incomplete: false,
            write_ids: HashMap::new(),
            began: Instant::now(),
            used: Instant::now(),
            bytes,
            _count: count,
        };
        let slot = Arc::new(Some(txn).into());
        self.open.lock().insert(handle, Open { slot, begin_id: request.id, aborted });
        Ok(v1::BeginResponse {
            txn: handle.to_string(),
            snapshot: snapshot.get(),
            request_id: id.to_string(),
        })
    }

    /// Does a call in a transaction that was begun here. Calls in one transaction run one at a time.
    pub async fn call(
        &self,
        handle: Handle,
        call: txn_call::Kind,
        deadline: Instant,
    ) -> Result<reply::Kind> {
        let Some(slot) = self.open.lock().get(&handle).map(|open| open.slot.clone()) else {
            return self.call_after_end(handle, &call, deadline).await;
        };
        let mut slot = timeout_at(deadline, slot.lock()).await.map_err(|_| {
            doubt(handle, &call, Error::busy("an earlier call in the transaction is still running"))
        })?;
        let Some(txn) = slot.as_mut() else {
            return self.call_after_end(handle, &call, deadline).await;
        };
        if txn.open.owner.aborted.is_cancelled() && !txn.sealed {
            self.end(handle, &mut slot, Some(Err(aborted())));
            return answer_after_end(&call, Err(aborted()));
        }
        txn.used = Instant::now();
        let result = match call {
            txn_call::Kind::Write(request) if request.commit && !txn.sealed => {
                // Whatever leaves the transaction open after this is a refusal.
                txn.is_incomplete = true;
                let before = txn.buffer.clone();
                match write_in(txn, request) {
                    Ok(()) => return self.commit(handle, &mut slot, Some(before), deadline).await,
                    Err(error) => Err(error),
                }
            }
            txn_call::Kind::LastWritesRefused(_) => {
                txn.is_incomplete = true;
                return Ok(().into());
            }
            txn_call::Kind::Commit(_) if txn.is_incomplete && !txn.sealed => {
                let error = Error::invalid(
                    "the transaction cannot commit, because its last writes were refused. Nothing was written",
                );
                self.end(handle, &mut slot, Some(Err(error.clone())));
                return Err(error);
            }
            txn_call::Kind::Commit(_)
            | txn_call::Kind::Write(v1::WriteRequest { commit: true, .. }) => {
                return self.commit(handle, &mut slot, None, deadline).await;
            }
            txn_call::Kind::Rollback(_) if txn.sealed => {
                let result =
                    self.abandon(handle, "the transaction was rolled back", deadline).await?;
                self.end(handle, &mut slot, Some(result.clone()));
                return answer_after_end(&call, result);
            }
            txn_call::Kind::Rollback(_) => {
                self.end(handle, &mut slot, Some(Err(rolled_back())));
                return Ok(().into());
            }
            _ if txn.sealed => {
                return Err(Error::outcome_unknown(
                    handle.request_id,
                    "commit again, or roll back",
                ));
            }
            txn_call::Kind::Get(request) => {
                self.get_in(txn, request, deadline).await.map(reply::Kind::MultiGet)
            }
            txn_call::Kind::GetForUpdate(key) => {
                Box::pin(self.get_for_update(txn, key, deadline)).await.map(reply::Kind::Get)
            }
            txn_call::Kind::Scan(request) => {
                self.scan_in(txn, request, deadline).await.map(reply::Kind::Scan)
            }
            txn_call::Kind::Write(request) => write_in(txn, request).map(Into::into),
        };
        // The node that forwarded the call may not have applied a revocation that this read has passed.
        let result = self.authenticator.check_access(&txn.open.owner.caller.access).and(result);
        txn.correct_charge();
        if let Err(error) = &result
            && error.ends_transaction()
        {
            self.end(handle, &mut slot, Some(Err(error.clone())));
        }
        result
    }

    async fn call_after_end(
        &self,
        handle: Handle,
        call: &txn_call::Kind,
        deadline: Instant,
    ) -> Result<reply::Kind> {
        let result = match self.ended.get(&handle) {
            Some(result) => result,
            None => {
                let why =
                    "the transaction has expired: it ended long ago, or its node has restarted";
                self.abandon(handle, why, deadline)
                    .await
                    .map_err(|error| doubt(handle, call, error))?
            }
        };
        if result.as_ref().is_err_and(Error::is_final)
            && matches!(call, txn_call::Kind::Rollback(_))
        {
            self.ended.insert(handle, Err(rolled_back()));
        }
        answer_after_end(call, result)
    }

    async fn snapshot_for(
        &self,
        txn: &Txn,
        at: Option<u64>,
        deadline: Instant,
    ) -> Result<Timestamp> {
        if txn.buffer.isolation() == Isolation::ReadCommitted {
            return self.barrier.wait_for(ReadAt::new(true, at, false)?, deadline).await;
        }
        // A paged read may have begun before the snapshot moved, and this node may not have applied the new one.
        match at.is_none_or(|at| (txn.open.snapshot..=txn.snapshot).contains(&at.into())) {
            true => self.barrier.wait_for(ReadAt::At(txn.snapshot), deadline).await,
            false => Err(Error::invalid("a read in a transaction cannot name another timestamp")),
        }
    }

    async fn get_in(
        &self,
        txn: &mut Txn,
        request: v1::MultiGetRequest,
        deadline: Instant,
    ) -> Result<v1::MultiGetResponse> {
        txn.bytes.grow(2 * request.encoded_len().min(limits::READ_SET_BYTES))?;
        let snapshot = self.snapshot_for(txn, request.at, deadline).await?;
        let keys = request.keys.iter().map(|key| (key.clone(), txn.buffer.own_write(key)));
        let mut found =
            self.reader.look_up(keys.collect(), snapshot, &txn.open.owner.caller.account).await?;
        for (key, lookup) in request.keys.iter().zip(&mut found.results) {
            if txn.buffer.own_write(key).is_none() {
                txn.buffer.note_key(key, Reading::peek_if(request.peek));
                *lookup = txn.buffer.with_updates(key, std::mem::take(lookup))?;
            }
        }
        Ok(found)
    }

    async fn get_for_update(
        &self,
        txn: &mut Txn,
        key: Bytes,
        deadline: Instant,
    ) -> Result<v1::GetResponse> {
        txn.bytes.grow(2 * key.len())?;
        if txn.turn_id == 0 {
            txn.turn_id = rand::random::<u64>().max(1);
        }
        let (at, reads) = match txn.buffer.reads_so_far(txn.snapshot) {
            _ if txn.buffer.isolation() == Isolation::ReadCommitted => (None, None),
            Some(reads) if !txn.is_past => (Some(txn.snapshot.get()), Some(reads)),
            _ => (Some(txn.snapshot.get()), None),
        };
        let found = self.turns.take(key.clone(), txn.turn_id, at, reads, deadline).await?;
        txn.snapshot = found.snapshot.into();
        let lookup = match txn.buffer.own_write(&key) {
            Some(value) => v1::Lookup { value, ..Default::default() },
            None => {
                txn.buffer.note_key(&key, Reading::Depend);
                txn.buffer.with_updates(&key, found.into())?
            }
        };
        Ok(got(lookup, txn.snapshot))
    }

    async fn scan_in(
        &self,
        txn: &mut Txn,
        request: v1::ScanRequest,
        deadline: Instant,
    ) -> Result<v1::ScanResponse> {
        txn.bytes.grow(request.encoded_len())?;
        let snapshot = self.snapshot_for(txn, request.at, deadline).await?;
        let query = page_query(&request)?;
        let stored = self
            .reader
            .read_page(txn.buffer.to_scan(&query), snapshot, &txn.open.owner.caller.account)
            .await?;
        let page = txn.buffer.merge(&query, stored)?;
        let covered = query.range.covered(page.remaining.as_ref(), query.reverse);
        txn.buffer.note_span(covered, Reading::peek_if(request.peek));
        Ok(page.into_response(query.detail, snapshot))
    }

    /// If the commit is refused for now, the buffer goes back to what it was `before`, so that last writes which are
    /// sent again count once.
    async fn commit(
        &self,
        handle: Handle,
        slot: &mut Option<Txn>,
        before: Option<TxnBuffer>,
        deadline: Instant,
    ) -> Result<reply::Kind> {
        let txn = slot.as_mut().expect("the transaction is open");
        let id = handle.request_id;
        // Sealed before the wait, because the caller may go away during it.
        let was_in_doubt = std::mem::replace(&mut txn.sealed, true);
        let result = match txn.buffer.pending_writes() {
            0 => Ok(txn.snapshot),
            _ => {
                let commit = pb::Commit {
                    request_id: id_bytes(id),
                    mutations: txn.buffer.mutations(),
                    reads: txn.buffer.read_set(txn.snapshot),
                    token: txn.open.owner.caller.access.stored_id().get(),
                    turn_id: txn.turn_id,
                    ..Default::default()
                };
                // The leader has ended the turns of one that applied.
                let caller = &txn.open.owner.caller;
                self.commits.commit(id, commit, caller, deadline).await.inspect(|_| txn.turn_id = 0)
            }
        };
        let result = match result {
            Ok(timestamp) => Ok(timestamp),
            Err(error) => match error.kind() {
                ErrorKind::OutcomeUnknown => return Err(error),
                _ if error.is_final() => {
                    let access = &txn.open.owner.caller.access;
                    Err(access.without_foreign_key(error, txn.buffer.written_keys()))
                }
                _ if was_in_doubt => return Err(Error::outcome_unknown(id, error)),
                ErrorKind::StaleRequestId => {
                    Err(Error::expired("the transaction has outlived its request id"))
                }
                _ => {
                    txn.sealed = false;
                    if let Some(before) = before {
                        txn.buffer = before;
                        txn.correct_charge();
                    }
                    return Err(error);
                }
            },
        };
        self.end(handle, slot, Some(result.clone()));
        result.map(Into::into)
    }

    /// Ends the transactions here that the request names.
    pub fn roll_back_lost(&self, request: &pb::RollbackLost) {
        let kept = request.keep.parse().ok();
        for (handle, open) in self.open.lock().iter() {
            let is_named = open.begin_id == request.id && handle.owner.get() == request.owner;
            if request.id != 0 && is_named && kept != Some(*handle) {
                open.aborted.cancel();
            }
        }
        self.expire();
    }

    pub fn expire(&self) {
        let open: Vec<_> =
            self.open.lock().iter().map(|(handle, open)| (*handle, open.slot.clone())).collect();
        for (handle, slot) in open {
            let Ok(mut slot) = slot.try_lock() else { continue };
            let Some(txn) = slot.as_ref() else { continue };
            let past = |what, limit| {
                let limit = text::print_duration(limit);
                Error::expired(format!(
                    "the transaction has expired: it was {what} past the limit of {limit}"
                ))
            };
            let error = match () {
                () if txn.open.owner.aborted.is_cancelled() => aborted(),
                () if txn.used.elapsed() > self.config.txn_idle => {
                    past("idle", self.config.txn_idle)
                }
                () if txn.began.elapsed() > self.config.txn_lifetime => {
                    past("open", self.config.txn_lifetime)
                }
                () => continue,
            };
            let result = (!txn.sealed).then_some(Err(error));
            self.end(handle, &mut slot, result);
        }
    }

    /// With no result, later calls have to ask the log.
    fn end(&self, handle: Handle, slot: &mut Option<Txn>, result: Option<Result<Timestamp>>) {
        if let Some(result) = result {
            self.ended.insert(handle, result);
        }
        if let Some(Txn { turn_id: turn_id @ 1.., .. }) = slot.take() {
            let turns = self.turns.clone();
            tokio::spawn(async move { turns.end(turn_id).await });
        }
        self.open.lock().remove(&handle);
    }

    /// Makes sure that the transaction cannot commit from now on, and returns how it ended.
    pub async fn abandon(
        &self,
        handle: Handle,
        why: &str,
        deadline: Instant,
    ) -> Result<Result<Timestamp>> {
        let id = handle.request_id;
        match self.commits.resolve(id, deadline).await {
            Ok(Resolution::Committed(timestamp)) => Ok(Ok(timestamp)),
            Ok(Resolution::NotCommitted(error)) if error.kind() != ErrorKind::Expired => {
                Ok(Err(self.authenticator.without_unreadable_key(error, handle.owner)))
            }
            Ok(Resolution::NotCommitted(_)) => Ok(Err(Error::expired(why))),
            Ok(Resolution::TooOld) => {
                Ok(Err(Error::outcome_unknown(id, "the transaction ended too long ago to tell")))
            }
            Err(error) => Err(error),
        }
    }
}

fn write_in(txn: &mut Txn, request: v1::WriteRequest) -> Result<()> {
    let id = request.request_id.parse()?;
    let (commits, mutations) = (request.commit, request.mutations);
    let encoded = v1::WriteRequest { mutations, ..Default::default() }.encode_to_vec();
    let hash = xxh3_64(&encoded);
    match txn.write_ids.get(&id) {
        Some(&first) if first == hash => return Ok(()),
        Some(_) => {
            let message = "the request id or Idempotency-Key was used for a different write of this transaction";
            return Err(Error::new(ErrorKind::ReusedRequestId, message));
        }
        None => {}
    }
    txn.bytes.grow(encoded.len())?;
    // Decoded afresh, so that the buffer does not keep the connection's larger buffers alive.
    let copy = v1::WriteRequest::decode(encoded.as_slice()).map_err(Error::internal)?;
    txn.buffer.write_all(copy.mutations)?;
    // A copy of the last writes finds the transaction sealed, ended, or without them.
    if !commits {
        txn.write_ids.insert(id, hash);
        txn.is_incomplete = false;
    }
    Ok(())
}
