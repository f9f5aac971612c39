//! Transactions through etcd's API, as its clients make them: reads at one revision, then a compare-and-write.
//!
//! That API has no request ids. So each commit also writes its caller's *mark*, on condition that the mark is as it was.
//! After an unknown outcome, the caller overwrites the mark on the same condition, and so either fences the commit off
//! or finds that it has applied. The mark's version, read through Neap's own API, is then the commit's timestamp.

use anyhow::{Context, Result};
use neap_client::{Bytes, Error, ErrorKind};
use neap_etcd_proto::{
    Compare, KeyValue, PutRequest, RangeRequest, RequestOp, TxnRequest, compare::TargetUnion,
};

use super::Door;

fn is_unchanged(key: &Bytes, found: Option<&KeyValue>) -> Compare {
    Compare::equal(key.clone(), TargetUnion::ModRevision(found.map_or(0, |kv| kv.mod_revision)))
}

pub struct EtcdTransaction {
    door: Door,
    revision: i64,
    /// The first is of the mark.
    compares: Vec<Compare>,
    writes: Vec<RequestOp>,
}

impl EtcdTransaction {
    pub async fn begin(door: Door, caller: usize) -> Result<Self> {
        let mark = Bytes::from(format!("etcd-marks/{caller}"));
        let read = TxnRequest {
            success: vec![RangeRequest::key(mark.clone()).into()],
            ..TxnRequest::default()
        };
        let read = door.txn(read).await?;
        Ok(Self {
            door,
            revision: read.header.context("no header")?.revision,
            compares: vec![is_unchanged(&mark, read.firsts().flatten().next())],
            writes: vec![PutRequest::new(mark, "committed").into()],
        })
    }

    pub fn mark(&self) -> &Bytes {
        &self.compares[0].key
    }

    /// A key that is ever deleted could come and go unseen.
    pub async fn get(&mut self, key: String) -> Result<Option<Bytes>> {
        let range = RangeRequest { revision: self.revision, ..RangeRequest::key(key) };
        let read = self
            .door
            .txn(TxnRequest { success: vec![range.clone().into()], ..TxnRequest::default() })
            .await?;
        let found = read.firsts().flatten().next();
        self.compares.push(is_unchanged(&range.key, found));
        Ok(found.map(|kv| kv.value.clone()))
    }

    pub fn put(&mut self, key: String, value: impl Into<Bytes>) {
        self.writes.push(PutRequest::new(key, value).into());
    }

    /// Returns false if the outcome is unknown.
    pub async fn commit(&self) -> Result<bool> {
        let txn = TxnRequest {
            compare: self.compares.clone(),
            success: self.writes.clone(),
            failure: Vec::new(),
        };
        match self.door.txn(txn).await {
            Ok(done) if done.succeeded => Ok(true),
            Ok(_) => Err(Error::new(ErrorKind::Conflict, "a compare failed").into()),
            Err(error) if error.kind() == ErrorKind::Unavailable => Ok(false),
            Err(error) => Err(error.into()),
        }
    }

    /// Whether it has committed. If not, it never will.
    pub async fn resolve(&self, door: &Door) -> Result<bool, Error> {
        let mark = &self.compares[0];
        let fence = TxnRequest {
            compare: vec![mark.clone()],
            success: vec![PutRequest::new(mark.key.clone(), "fenced").into()],
            failure: vec![RangeRequest::key(mark.key.clone()).into()],
        };
        let fenced = door.txn(fence).await?;
        Ok(fenced.firsts().flatten().any(|mark| mark.value == "committed"))
    }
}
