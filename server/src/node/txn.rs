//! Server-held transactions, on the node that began them.
//!
//! A transaction is *open*, then perhaps *sealed* while its commit is in doubt, then *ended*. Of an
//! ended one only the result is kept, for a while. After that, and after a restart, its request id
//! still settles whether it committed.

use std::{
    collections::{HashMap, HashSet},
    sync::Arc,
};

use neap_proto::{
    Error, ErrorKind, Isolation, RequestId, Result, Timestamp,
    buffer::TxnBuffer,
    limits, text,
    v1::{self, open_transaction::Kind},
};
use parking_lot::Mutex;
use prost::Message;
use quick_cache::sync::Cache;
use tokio::time::{Instant, timeout_at};

use super::{
    Caller, Node,
    holds::{Hold, aborted},
    read::ReadAt,
    scan::Scan,
    token::Token,
    txn_route::doubt,
};
use crate::{
    budget::{Budget, Charge},
    pb::{reply, txn_call},
};

const ENDED_TXNS: usize = 20_000;

pub(super) struct Txns {
    /// `None` inside means that it ended while a call was waiting for it.
    open: Mutex<HashMap<Token, Arc<tokio::sync::Mutex<Option<Txn>>>>>,
    ended: Cache<Token, Result<Timestamp>>,
    count: Arc<Budget>,
    bytes: Arc<Budget>,
}

struct Txn {
    buffer: TxnBuffer,
    snapshot: Timestamp,
    hold: Hold,
    /// A commit may be in the log, so the buffer must not change.
    sealed: bool,
    /// The writes buffered so far, so that a late copy of one is ignored.
    write_ids: HashSet<RequestId>,
    began: Instant,
    used: Instant,
    bytes: Charge,
    _count: Charge,
}

impl Txn {
    fn settle_charge(&mut self) {
        self.bytes.settle(self.buffer.memory_bytes() + self.write_ids.len() * 32);
    }
}

impl Txns {
    pub fn new() -> Self {
        Self {
            open: Mutex::default(),
            ended: Cache::new(ENDED_TXNS),
            count: Budget::new("open transactions", limits::OPEN_TXNS),
            bytes: Budget::new("bytes in open transactions", limits::OPEN_TXN_BYTES),
        }
    }

    pub fn open_count(&self) -> usize {
        self.open.lock().len()
    }

    /// With no result, later calls have to ask the log.
    fn end(&self, token: Token, slot: &mut Option<Txn>, result: Option<Result<Timestamp>>) {
        if let Some(result) = result {
            self.ended.insert(token, result);
        }
        *slot = None;
        self.open.lock().remove(&token);
    }
}

fn rolled_back() -> Error {
    Error::expired("the transaction was rolled back")
}

impl Node {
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
        let (count, bytes) = (self.txns.count.charge(1)?, self.txns.bytes.charge(0)?);
        let hold =
            |snapshot: &dyn Fn() -> Timestamp| self.holds.hold(Kind::Transaction, caller, snapshot);
        let (snapshot, hold) = match request.at.map(Timestamp::from) {
            Some(_) if isolation == Isolation::ReadCommitted => {
                return Err(Error::invalid(
                    "a read-committed transaction cannot begin at a past time",
                ));
            }
            Some(at) => {
                self.snapshot(ReadAt::At(at), deadline).await?;
                let hold = hold(&|| at);
                self.confirm_hold(at, deadline).await.map(|()| (at, hold))?
            }
            None if isolation == Isolation::ReadCommitted => {
                (self.latest(deadline).await?, hold(&|| Timestamp::MAX))
            }
            None => {
                self.latest(deadline).await?;
                let hold = hold(&|| self.raft.store().applied());
                (hold.snapshot, hold)
            }
        };
        // The id carries the end of the transaction's life, so it is still fresh whenever that commits.
        let id = RequestId::new(
            self.known_now(deadline).await?.saturating_add(self.config.txn_lifetime),
        );
        let token = Token::new(self.id, id, caller.access.id);
        let txn = Txn {
            buffer: TxnBuffer::new(isolation),
            snapshot,
            hold,
            sealed: false,
            write_ids: HashSet::new(),
            began: Instant::now(),
            used: Instant::now(),
            bytes,
            _count: count,
        };
        self.txns.open.lock().insert(token, Arc::new(Some(txn).into()));
        Ok(v1::BeginResponse {
            txn: token.to_string(),
            snapshot: snapshot.get(),
            request_id: id.to_string(),
        })
    }

    /// Does a call in a transaction that was begun here. Calls in one transaction take turns.
    pub(super) async fn txn_call_here(
        &self,
        token: Token,
        call: txn_call::Kind,
        deadline: Instant,
    ) -> Result<reply::Kind> {
        let Some(slot) = self.txns.open.lock().get(&token).cloned() else {
            return self.call_after_end(token, &call, deadline).await;
        };
        let mut slot = timeout_at(deadline, slot.lock()).await.map_err(|_| {
            doubt(token, &call, Error::busy("an earlier call in the transaction is still running"))
        })?;
        let Some(txn) = slot.as_mut() else {
            return self.call_after_end(token, &call, deadline).await;
        };
        if txn.hold.holder.aborted.is_cancelled() && !txn.sealed {
            self.txns.end(token, &mut slot, Some(Err(aborted())));
            return answer_after_end(&call, Err(aborted()));
        }
        txn.used = Instant::now();
        let result = match call {
            txn_call::Kind::Commit(_) => return self.commit_txn(token, &mut slot, deadline).await,
            txn_call::Kind::Rollback(_) if txn.sealed => {
                let result =
                    self.settle(token, "the transaction was rolled back", deadline).await?;
                self.txns.end(token, &mut slot, Some(result.clone()));
                return answer_after_end(&call, result);
            }
            txn_call::Kind::Rollback(_) => {
                self.txns.end(token, &mut slot, Some(Err(rolled_back())));
                return Ok(reply::Kind::Number(0));
            }
            _ if txn.sealed => {
                return Err(Error::outcome_unknown(token.request_id, "commit again, or roll back"));
            }
            txn_call::Kind::Get(request) => {
                self.get_in(txn, request, deadline).await.map(reply::Kind::MultiGet)
            }
            txn_call::Kind::Scan(request) => {
                self.scan_in(txn, request, deadline).await.map(reply::Kind::Scan)
            }
            txn_call::Kind::Write(request) => {
                write_in(txn, request).map(|()| reply::Kind::Number(0))
            }
        };
        // The node that forwarded the call may not have applied a revocation that this read has passed.
        let result = self.check_access(&txn.hold.holder.caller.access).and(result);
        txn.settle_charge();
        if let Err(error) = &result
            && error.ends_transaction()
        {
            self.txns.end(token, &mut slot, Some(Err(error.clone())));
        }
        result
    }

    async fn call_after_end(
        &self,
        token: Token,
        call: &txn_call::Kind,
        deadline: Instant,
    ) -> Result<reply::Kind> {
        let result = match self.txns.ended.get(&token) {
            Some(result) => result,
            None => {
                let why =
                    "the transaction has expired: it ended long ago, or its node has restarted";
                self.settle(token, why, deadline)
                    .await
                    .map_err(|error| doubt(token, call, error))?
            }
        };
        if result.as_ref().is_err_and(Error::is_final)
            && matches!(call, txn_call::Kind::Rollback(_))
        {
            self.txns.ended.insert(token, Err(rolled_back()));
        }
        answer_after_end(call, result)
    }

    async fn txn_snapshot(
        &self,
        txn: &Txn,
        at: Option<u64>,
        deadline: Instant,
    ) -> Result<Timestamp> {
        if txn.buffer.isolation() == Isolation::ReadCommitted {
            return self.snapshot(ReadAt::new(true, at, false)?, deadline).await;
        }
        match at.is_none_or(|at| at == txn.snapshot.get()) {
            true => Ok(txn.snapshot),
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
        let snapshot = self.txn_snapshot(txn, request.at, deadline).await?;
        let keys = request.keys.iter().map(|key| (key.clone(), txn.buffer.own_write(key)));
        let mut found = self.look_up(keys.collect(), snapshot).await?;
        for (key, lookup) in request.keys.iter().zip(&mut found.results) {
            if txn.buffer.own_write(key).is_none() {
                txn.buffer.note_key(key);
                *lookup = txn.buffer.with_adds(key, std::mem::take(lookup))?;
            }
        }
        Ok(found)
    }

    async fn scan_in(
        &self,
        txn: &mut Txn,
        request: v1::ScanRequest,
        deadline: Instant,
    ) -> Result<v1::ScanResponse> {
        txn.bytes.grow(request.encoded_len())?;
        let snapshot = self.txn_snapshot(txn, request.at, deadline).await?;
        let scan = Scan::new(&request)?;
        let (range, limit) = txn.buffer.to_scan(&scan.range, scan.reverse, scan.limit);
        let stored = self.read_page(Scan { range, limit, ..scan }, snapshot).await?;
        let page = txn.buffer.merge(&scan.range, scan.reverse, scan.limit, stored)?;
        txn.buffer.note_span(scan.range.covered(page.remaining.as_ref(), scan.reverse));
        Ok(page.into_response(snapshot))
    }

    async fn commit_txn(
        &self,
        token: Token,
        slot: &mut Option<Txn>,
        deadline: Instant,
    ) -> Result<reply::Kind> {
        let txn = slot.as_mut().expect("the transaction is open");
        let id = token.request_id;
        // Sealed before the wait, because the caller may go away during it.
        let was_in_doubt = std::mem::replace(&mut txn.sealed, true);
        let result = match txn.buffer.pending_writes() {
            0 => Ok(txn.snapshot),
            _ => {
                let reads = txn.buffer.read_set(txn.snapshot);
                self.commit(id, txn.buffer.mutations(), reads, Vec::new(), token.owner, deadline)
                    .await
            }
        };
        let result = match result {
            Ok(timestamp) => Ok(timestamp),
            Err(error) => match error.kind() {
                ErrorKind::OutcomeUnknown => return Err(error),
                _ if error.is_final() => {
                    let access = &txn.hold.holder.caller.access;
                    Err(access.without_foreign_key(error, txn.buffer.written_keys()))
                }
                _ if was_in_doubt => return Err(Error::outcome_unknown(id, error)),
                ErrorKind::StaleRequestId => {
                    Err(Error::expired("the transaction has outlived its request id"))
                }
                _ => {
                    txn.sealed = false;
                    return Err(error);
                }
            },
        };
        self.txns.end(token, slot, Some(result.clone()));
        result.map(|timestamp| reply::Kind::Number(timestamp.get()))
    }

    pub(super) fn expire_txns(&self) {
        let open: Vec<_> =
            self.txns.open.lock().iter().map(|(token, slot)| (*token, slot.clone())).collect();
        for (token, slot) in open {
            let Ok(mut slot) = slot.try_lock() else { continue };
            let Some(txn) = slot.as_ref() else { continue };
            let past = |what, limit| {
                let limit = text::print_duration(limit);
                Error::expired(format!(
                    "the transaction has expired: it was {what} past the limit of {limit}"
                ))
            };
            let error = match () {
                () if txn.hold.holder.aborted.is_cancelled() => aborted(),
                () if txn.used.elapsed() > self.config.txn_idle => {
                    past("idle", self.config.txn_idle)
                }
                () if txn.began.elapsed() > self.config.txn_lifetime => {
                    past("open", self.config.txn_lifetime)
                }
                () => continue,
            };
            let result = (!txn.sealed).then_some(Err(error));
            self.txns.end(token, &mut slot, result);
        }
    }
}

fn write_in(txn: &mut Txn, request: v1::WriteRequest) -> Result<()> {
    let id = request.request_id.parse()?;
    if txn.write_ids.contains(&id) {
        return Ok(());
    }
    txn.bytes.grow(request.encoded_len())?;
    // Decoded afresh, so that the buffer does not keep the connection's larger buffers alive.
    let copy =
        v1::WriteRequest::decode(request.encode_to_vec().as_slice()).map_err(Error::internal)?;
    txn.buffer.write_all(copy.mutations)?;
    txn.write_ids.insert(id);
    Ok(())
}

/// The answer to a call in a transaction that has ended with `result`.
pub(super) fn answer_after_end(
    call: &txn_call::Kind,
    result: Result<Timestamp>,
) -> Result<reply::Kind> {
    match (call, result) {
        (txn_call::Kind::Commit(_), Ok(timestamp)) => Ok(reply::Kind::Number(timestamp.get())),
        (txn_call::Kind::Rollback(_), Err(error)) if error.is_final() => Ok(reply::Kind::Number(0)),
        (txn_call::Kind::Rollback(_), Ok(timestamp)) => Err(Error::invalid(format!(
            "cannot roll back: the transaction committed at {}",
            text::print_timestamp(timestamp)
        ))),
        (_, Ok(timestamp)) => {
            let timestamp = text::print_timestamp(timestamp);
            Err(Error::expired(format!("the transaction is over: it committed at {timestamp}")))
        }
        (txn_call::Kind::Commit(_) | txn_call::Kind::Rollback(_), Err(error)) => Err(error),
        (_, Err(error)) if error.kind() == ErrorKind::OutcomeUnknown => {
            Err(Error::expired("the transaction has expired: it ended long ago"))
        }
        (_, Err(error)) => Err(error),
    }
}
