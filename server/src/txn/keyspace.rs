//! The reads and writes that may name a transaction. Each goes to that, or else stands alone.

use std::sync::Arc;

use neap_proto::{
    Error, RequestId, Result, Timestamp, check,
    v1::{self, ScanRequest, ScanResponse},
};
use tokio::time::Instant;

use super::router::TxnRouter;
use crate::{
    auth::Access,
    cluster::ClusterTime,
    kv::{Commits, ReadAt, Reads, Turns, bounded, got, page_query, parse_id},
    pb::txn_call,
};

pub(crate) struct Keyspace {
    time: Arc<ClusterTime>,
    reads: Arc<Reads>,
    turns: Arc<Turns>,
    commits: Arc<Commits>,
    txn_router: Arc<TxnRouter>,
}

impl Keyspace {
    pub(crate) fn new(
        time: &Arc<ClusterTime>,
        reads: &Arc<Reads>,
        turns: &Arc<Turns>,
        commits: &Arc<Commits>,
        txn_router: &Arc<TxnRouter>,
    ) -> Arc<Self> {
        Arc::new(Self {
            time: time.clone(),
            reads: reads.clone(),
            turns: turns.clone(),
            commits: commits.clone(),
            txn_router: txn_router.clone(),
        })
    }

    pub async fn get(&self, request: v1::GetRequest, deadline: Instant) -> Result<v1::GetResponse> {
        refuse_begin(&request.begin)?;
        if request.for_update {
            return Box::pin(self.get_for_update(request, deadline)).await;
        }
        if request.turn_id != 0 || request.reads.is_some() {
            return Err(Error::invalid(
                "`turn_id` and `reads` go only with `for_update`, and not with `txn`",
            ));
        }
        let v1::GetRequest { key, txn, at, stale, .. } = request;
        let mut found = self
            .multi_get(
                v1::MultiGetRequest { keys: vec![key], txn, at, stale, begin: None },
                deadline,
            )
            .await?;
        let lookup = found.results.pop().ok_or_else(|| Error::internal("no result"))?;
        Ok(got(lookup, found.snapshot.into()))
    }

    async fn get_for_update(
        &self,
        request: v1::GetRequest,
        deadline: Instant,
    ) -> Result<v1::GetResponse> {
        let v1::GetRequest { key, txn, at, stale, turn_id, reads, .. } = request;
        check::key(&key)?;
        let refuse = |why| Err(Error::invalid(format!("a read for update {why}")));
        match txn {
            _ if stale => refuse("cannot be stale"),
            None if turn_id == 0 => refuse("needs a transaction: give `txn`, `begin` or `turn_id`"),
            None if reads.as_ref().is_some_and(|reads| at != Some(reads.snapshot)) => {
                refuse("with `reads` needs their snapshot as `at`")
            }
            None => {
                self.turns.take(key, turn_id, at, reads.map(bounded).transpose()?, deadline).await
            }
            Some(_) if turn_id != 0 || at.is_some() || reads.is_some() => {
                refuse("in a server-held transaction cannot have `turn_id`, `at` or `reads`")
            }
            Some(token) => {
                self.txn_router.call(token, txn_call::Kind::GetForUpdate(key), deadline).await
            }
        }
    }

    pub async fn multi_get(
        &self,
        mut request: v1::MultiGetRequest,
        deadline: Instant,
    ) -> Result<v1::MultiGetResponse> {
        refuse_begin(&request.begin)?;
        request.keys.iter().try_for_each(|key| check::key(key))?;
        let at = ReadAt::new(request.txn.is_some(), request.at, request.stale)?;
        if let Some(token) = request.txn.take() {
            return self.txn_router.call(token, txn_call::Kind::Get(request), deadline).await;
        }
        self.reads.multi_get(request.keys, at, deadline).await
    }

    pub async fn scan_page(
        &self,
        mut request: ScanRequest,
        deadline: Instant,
    ) -> Result<ScanResponse> {
        refuse_begin(&request.begin)?;
        let query = page_query(&request)?;
        let at = ReadAt::new(request.txn.is_some(), request.at, request.stale)?;
        if let Some(token) = request.txn.take() {
            return self.txn_router.call(token, txn_call::Kind::Scan(request), deadline).await;
        }
        self.reads.scan_page(query, at, deadline).await
    }

    /// Commits the mutations, alone or as the last of a server-held transaction. Or buffers them there, and returns zero.
    pub async fn write(
        &self,
        mut request: v1::WriteRequest,
        access: &Access,
        deadline: Instant,
    ) -> Result<Timestamp> {
        let Some(token) = request.txn.take() else {
            if request.commit {
                return Err(Error::invalid("`commit` needs the `txn` to commit"));
            }
            return self.commits.write(request, access.stored_id(), deadline).await;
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
        if request.commit {
            // Asked again, a node of protocol 1 would call a transaction that has committed this way expired.
            self.commits.wait_for_switch(deadline).await?;
        }
        request.request_id = id.unwrap_or_else(|| RequestId::new(self.time.now())).to_string();
        self.txn_router.call(token, txn_call::Kind::Write(request), deadline).await
    }
}

/// The `Kv` service has taken it out of the request, so this one came another way.
fn refuse_begin(begin: &Option<v1::BeginRequest>) -> Result<()> {
    match begin {
        Some(_) => {
            Err(Error::invalid("a read with `begin` cannot go on a pipeline: make it on Kv"))
        }
        None => Ok(()),
    }
}
