//! The everyday calls of the generated `Kv` stub, in one line each.
//!
//! Each method is exactly one gRPC call to one node, with stock settings: nothing is checked,
//! retried or sent elsewhere. So a test sees what a program in another language would.

use std::ops::{Deref, DerefMut};

use bytes::Bytes;
use neap_proto::{
    Error, Timestamp,
    v1::{self, kv_client::KvClient},
};
use tonic::Result;

use crate::Wire;

/// What a read sees.
#[derive(Clone, Copy, Debug)]
pub enum View<'a> {
    /// Every commit acknowledged so far.
    Latest,
    /// Whatever the node has applied.
    Stale,
    /// The data as of a timestamp.
    At(Timestamp),
    /// The server-held transaction with this token.
    Txn(&'a str),
}

/// A connection to one node. It dereferences to the generated stub, for every other call.
#[derive(Clone)]
pub struct Stub(KvClient<Wire>);

impl Stub {
    pub fn new(channel: Wire) -> Self {
        Self(KvClient::new(channel))
    }

    /// `TakeSnapshot`, linearizable.
    pub async fn now(&mut self) -> Result<v1::TakeSnapshotResponse> {
        Ok(self.0.take_snapshot(v1::TakeSnapshotRequest::default()).await?.into_inner())
    }

    /// `Get`, with the value as text.
    pub async fn read(&mut self, key: &str, view: View<'_>) -> Result<Option<String>> {
        let mut request = v1::GetRequest { key: bytes(key), ..Default::default() };
        match view {
            View::Latest => {}
            View::Stale => request.stale = true,
            View::At(timestamp) => request.at = Some(timestamp.get()),
            View::Txn(token) => request.txn = Some(token.into()),
        }
        let value = self.0.get(request).await?.into_inner().value;
        Ok(value.map(|value| String::from_utf8_lossy(&value).into()))
    }

    /// `Scan`, with the entries of all its pages.
    pub async fn entries(&mut self, request: v1::ScanRequest) -> Result<Vec<v1::Entry>> {
        let mut pages = self.0.scan(request).await?.into_inner();
        let mut entries = Vec::new();
        while let Some(page) = pages.message().await? {
            entries.extend(page.entries);
        }
        Ok(entries)
    }

    /// `Put`, committed by itself.
    pub async fn set(&mut self, key: &str, value: impl AsRef<[u8]>) -> Result<Timestamp> {
        let request = v1::PutRequest { key: bytes(key), value: bytes(value), ..Default::default() };
        Ok(self.0.put(request).await?.into_inner().timestamp.into())
    }

    /// `Put`, buffered in a server-held transaction.
    pub async fn set_in(&mut self, txn: &str, key: &str, value: impl AsRef<[u8]>) -> Result<()> {
        let (key, value, txn) = (bytes(key), bytes(value), Some(txn.into()));
        self.0.put(v1::PutRequest { key, value, txn, ..Default::default() }).await.map(drop)
    }

    /// `Write`.
    pub async fn apply(&mut self, request: v1::WriteRequest) -> Result<Timestamp> {
        Ok(self.0.write(request).await?.into_inner().timestamp.into())
    }

    /// `Begin`, serializable.
    pub async fn begin_txn(&mut self) -> Result<v1::BeginResponse> {
        Ok(self.0.begin(v1::BeginRequest::default()).await?.into_inner())
    }

    /// `Commit`.
    pub async fn commit_txn(&mut self, txn: &str) -> Result<Timestamp> {
        let response = self.0.commit(v1::CommitRequest { txn: txn.into() }).await?;
        Ok(response.into_inner().timestamp.into())
    }

    /// `Rollback`.
    pub async fn rollback_txn(&mut self, txn: &str) -> Result<()> {
        self.0.rollback(v1::RollbackRequest { txn: txn.into() }).await.map(drop)
    }

    /// `Resolve`.
    pub async fn outcome(&mut self, id: &str) -> Result<(v1::resolve_response::Resolution, u64)> {
        let response = self.0.resolve(v1::ResolveRequest { request_id: id.into() }).await?;
        Ok((response.get_ref().resolution(), response.get_ref().timestamp))
    }
}

impl Deref for Stub {
    type Target = KvClient<Wire>;

    fn deref(&self) -> &Self::Target {
        &self.0
    }
}

impl DerefMut for Stub {
    fn deref_mut(&mut self) -> &mut Self::Target {
        &mut self.0
    }
}

/// A mutation that sets `key`.
pub fn put(key: impl AsRef<[u8]>, value: impl AsRef<[u8]>) -> v1::Mutation {
    let put = v1::mutation::Put { key: bytes(key), value: bytes(value), ..Default::default() };
    v1::Mutation { kind: Some(v1::mutation::Kind::Put(put)) }
}

/// A write of these mutations that commits by itself.
pub fn batch(mutations: impl IntoIterator<Item = v1::Mutation>) -> v1::WriteRequest {
    v1::WriteRequest { mutations: mutations.into_iter().collect(), ..Default::default() }
}

/// The typed error that a node answered with. Panics on success, or on a status without one.
#[track_caller]
pub fn refusal<T>(result: Result<T>) -> Error {
    let Err(status) = result else { panic!("the call should have been refused") };
    let Some(error) = Error::from_status(&status) else { panic!("no typed error in {status:?}") };
    error
}

fn bytes(data: impl AsRef<[u8]>) -> Bytes {
    Bytes::copy_from_slice(data.as_ref())
}
