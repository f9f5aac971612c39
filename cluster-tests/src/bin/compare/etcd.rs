//! etcd as a target, over its gRPC API. Only the fields that are used are declared.

use anyhow::{Context, Result};
use bytes::Bytes;
use neap_bench::Target;
use prost::Message;
use tonic::{Request, client::Grpc, codegen::http::uri::PathAndQuery, transport::Channel};
use tonic_prost::ProstCodec;

use crate::locks::{self, Locks};

/// etcd's default limit on the operations of one transaction.
const TXN_OPERATIONS: usize = 128;
const COMPARE_MOD_REVISION: i32 = 2;

/// Serves for a range request and for a range delete.
#[derive(Message)]
struct Range {
    #[prost(bytes = "bytes", tag = "1")]
    key: Bytes,
    #[prost(bytes = "bytes", tag = "2")]
    range_end: Bytes,
    #[prost(int64, tag = "3")]
    limit: i64,
}

#[derive(Message)]
struct Found {
    #[prost(message, repeated, tag = "2")]
    kvs: Vec<KeyValue>,
}

#[derive(Message)]
struct KeyValue {
    #[prost(int64, tag = "3")]
    mod_revision: i64,
    #[prost(bytes = "bytes", tag = "5")]
    value: Bytes,
}

#[derive(Message)]
struct Put {
    #[prost(bytes = "bytes", tag = "1")]
    key: Bytes,
    #[prost(bytes = "bytes", tag = "2")]
    value: Bytes,
}

/// For equality.
#[derive(Message)]
struct Compare {
    #[prost(int32, tag = "2")]
    target: i32,
    #[prost(bytes = "bytes", tag = "3")]
    key: Bytes,
    #[prost(int64, optional, tag = "6")]
    mod_revision: Option<i64>,
}

#[derive(Message)]
struct Operation {
    #[prost(message, optional, tag = "1")]
    range: Option<Range>,
    #[prost(message, optional, tag = "2")]
    put: Option<Put>,
}

#[derive(Message)]
struct Txn {
    #[prost(message, repeated, tag = "1")]
    compare: Vec<Compare>,
    #[prost(message, repeated, tag = "2")]
    success: Vec<Operation>,
}

#[derive(Message)]
struct TxnResult {
    #[prost(bool, tag = "2")]
    succeeded: bool,
    #[prost(message, repeated, tag = "3")]
    responses: Vec<OperationResult>,
}

#[derive(Message)]
struct OperationResult {
    #[prost(message, optional, tag = "1")]
    range: Option<Found>,
}

#[derive(Message)]
struct Grant {
    #[prost(int64, tag = "1")]
    ttl_seconds: i64,
}

#[derive(Message)]
struct Granted {
    #[prost(int64, tag = "2")]
    id: i64,
}

/// Serves for a request to lock, and for one to unlock, which has the key as its name.
#[derive(Message)]
struct Lock {
    #[prost(bytes = "bytes", tag = "1")]
    name: Bytes,
    #[prost(int64, tag = "2")]
    lease: i64,
}

#[derive(Message)]
struct Locked {
    #[prost(bytes = "bytes", tag = "2")]
    key: Bytes,
}

#[derive(Clone)]
pub struct Etcd(pub Channel);

fn one(key: &Bytes) -> Range {
    Range { key: key.clone(), ..Range::default() }
}

fn put(key: &Bytes, value: Bytes) -> Operation {
    Operation { range: None, put: Some(Put { key: key.clone(), value }) }
}

impl Etcd {
    async fn call<A: Message + Default + 'static>(
        &self,
        path: &'static str,
        request: impl Message + 'static,
    ) -> Result<A> {
        let mut grpc = Grpc::new(self.0.clone());
        grpc.ready().await?;
        let path = PathAndQuery::from_static(path);
        Ok(grpc.unary(Request::new(request), path, ProstCodec::default()).await?.into_inner())
    }

    async fn range(&self, range: Range) -> Result<Vec<Bytes>> {
        let found: Found = self.call("/etcdserverpb.KV/Range", range).await?;
        Ok(found.kvs.into_iter().map(|found| found.value).collect())
    }

    async fn txn(&self, compare: Vec<Compare>, success: Vec<Operation>) -> Result<TxnResult> {
        self.call("/etcdserverpb.KV/Txn", Txn { compare, success }).await
    }
}

impl Target for Etcd {
    async fn put(&self, key: &Bytes, value: &Bytes) -> Result<()> {
        self.call("/etcdserverpb.KV/Put", Put { key: key.clone(), value: value.clone() }).await
    }

    async fn get(&self, key: &Bytes) -> Result<Option<Bytes>> {
        Ok(self.range(one(key)).await?.pop())
    }

    /// The range holds no more than the limit, so etcd is spared applying one.
    async fn scan(&self, start: &Bytes, end: &Bytes, _: usize) -> Result<Vec<Bytes>> {
        self.range(Range { range_end: end.clone(), ..one(start) }).await
    }

    /// One request that reads, and one that compares and writes.
    async fn update(
        &self,
        keys: &[Bytes],
        change: fn(usize, &[u8]) -> Result<Vec<u8>>,
    ) -> Result<u64> {
        let mut conflicts = 0;
        loop {
            let reads = keys.iter().map(|key| Operation { range: Some(one(key)), put: None });
            let (mut compares, mut writes) = (Vec::new(), Vec::new());
            for (position, read) in
                self.txn(Vec::new(), reads.collect()).await?.responses.into_iter().enumerate()
            {
                let (key, found) = (
                    &keys[position],
                    read.range.and_then(|mut found| found.kvs.pop()).context("a key is missing")?,
                );
                compares.push(Compare {
                    target: COMPARE_MOD_REVISION,
                    key: key.clone(),
                    mod_revision: Some(found.mod_revision),
                });
                writes.push(put(key, change(position, &found.value)?.into()));
            }
            if self.txn(compares, writes).await?.succeeded {
                return Ok(conflicts);
            }
            conflicts += 1;
        }
    }

    async fn load(&self, entries: &[(Bytes, Bytes)]) -> Result<()> {
        for entries in entries.chunks(TXN_OPERATIONS) {
            let puts = entries.iter().map(|(key, value)| put(key, value.clone()));
            self.txn(Vec::new(), puts.collect()).await?;
        }
        Ok(())
    }

    async fn delete(&self, start: &Bytes, end: &Bytes) -> Result<()> {
        self.call("/etcdserverpb.KV/DeleteRange", Range { range_end: end.clone(), ..one(start) })
            .await
    }
}

impl Locks for Etcd {
    type Lease = i64;
    type Held = Bytes;

    async fn lease(&self) -> Result<i64> {
        let grant = Grant { ttl_seconds: locks::TTL.as_secs() as i64 };
        Ok(self.call::<Granted>("/etcdserverpb.Lease/LeaseGrant", grant).await?.id)
    }

    async fn lock(&self, &lease: &i64) -> Result<Bytes> {
        let lock = Lock { name: locks::NAME.into(), lease };
        Ok(self.call::<Locked>("/v3lockpb.Lock/Lock", lock).await?.key)
    }

    async fn unlock(&self, key: Bytes) -> Result<()> {
        self.call("/v3lockpb.Lock/Unlock", Lock { name: key, lease: 0 }).await
    }
}
