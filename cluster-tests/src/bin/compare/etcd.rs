//! etcd's gRPC API as a target. The same code calls etcd, and Neap's port for it.

use anyhow::{Context, Result};
use bytes::Bytes;
use neap_bench::Target;
use neap_cluster_tests::Wire;
use neap_etcd_proto::{
    Compare, DeleteRangeRequest, LeaseGrantRequest, PutRequest, RangeRequest, RequestOp,
    TxnRequest, TxnResponse,
    compare::TargetUnion,
    kv_client::KvClient,
    lease_client::LeaseClient,
    lock::{LockRequest, UnlockRequest, lock_client::LockClient},
};

use crate::locks::{self, Locks};

/// etcd's default limit on the operations of one transaction.
const TXN_OPERATIONS: usize = 128;

#[derive(Clone)]
pub struct Etcd(pub Wire);

impl Etcd {
    /// Makes one call, so that no measurement includes connecting.
    pub async fn connect(wire: Wire) -> Result<Self> {
        let etcd = Self(wire);
        etcd.get(&"any".into()).await.map(|_| etcd)
    }

    fn kv(&self) -> KvClient<Wire> {
        KvClient::new(self.0.clone())
    }

    async fn range(&self, range: RangeRequest) -> Result<Vec<Bytes>> {
        let found = self.kv().range(range).await?.into_inner();
        Ok(found.kvs.into_iter().map(|found| found.value).collect())
    }

    async fn txn(&self, compare: Vec<Compare>, success: Vec<RequestOp>) -> Result<TxnResponse> {
        Ok(self.kv().txn(TxnRequest { compare, success, failure: Vec::new() }).await?.into_inner())
    }
}

impl Target for Etcd {
    async fn put(&self, key: &Bytes, value: &Bytes) -> Result<()> {
        Ok(self.kv().put(PutRequest::new(key.clone(), value.clone())).await.map(drop)?)
    }

    async fn get(&self, key: &Bytes) -> Result<Option<Bytes>> {
        Ok(self.range(RangeRequest::key(key.clone())).await?.pop())
    }

    /// The range holds no more than the limit, so etcd is spared applying one.
    async fn scan(&self, start: &Bytes, end: &Bytes, _: usize) -> Result<Vec<Bytes>> {
        self.range(RangeRequest { range_end: end.clone(), ..RangeRequest::key(start.clone()) })
            .await
    }

    /// One request that reads, and one that compares and writes.
    async fn update(
        &self,
        keys: &[Bytes],
        change: fn(usize, &[u8]) -> Result<Vec<u8>>,
    ) -> Result<u64> {
        let mut conflicts = 0;
        loop {
            let reads = keys.iter().map(|key| RangeRequest::key(key.clone()).into());
            let read = self.txn(Vec::new(), reads.collect()).await?;
            let (mut compares, mut writes) = (Vec::new(), Vec::new());
            for (position, (key, found)) in keys.iter().zip(read.firsts()).enumerate() {
                let found = found.context("a key is missing")?;
                compares.push(Compare::equal(
                    key.clone(),
                    TargetUnion::ModRevision(found.mod_revision),
                ));
                writes.push(PutRequest::new(key.clone(), change(position, &found.value)?).into());
            }
            if self.txn(compares, writes).await?.succeeded {
                return Ok(conflicts);
            }
            conflicts += 1;
        }
    }

    async fn load(&self, entries: &[(Bytes, Bytes)]) -> Result<()> {
        for entries in entries.chunks(TXN_OPERATIONS) {
            let puts = entries
                .iter()
                .map(|(key, value)| PutRequest::new(key.clone(), value.clone()).into());
            self.txn(Vec::new(), puts.collect()).await?;
        }
        Ok(())
    }

    async fn delete(&self, start: &Bytes, end: &Bytes) -> Result<()> {
        let delete =
            DeleteRangeRequest { key: start.clone(), range_end: end.clone(), prev_kv: false };
        Ok(self.kv().delete_range(delete).await.map(drop)?)
    }
}

impl Locks for Etcd {
    type Lease = i64;
    type Held = Bytes;

    async fn lease(&self) -> Result<i64> {
        let grant = LeaseGrantRequest { ttl: locks::TTL.as_secs() as i64, id: 0 };
        Ok(LeaseClient::new(self.0.clone()).lease_grant(grant).await?.into_inner().id)
    }

    async fn lock(&self, &lease: &i64) -> Result<Bytes> {
        let lock = LockRequest { name: locks::NAME.into(), lease };
        Ok(LockClient::new(self.0.clone()).lock(lock).await?.into_inner().key)
    }

    async fn unlock(&self, key: Bytes) -> Result<()> {
        Ok(LockClient::new(self.0.clone()).unlock(UnlockRequest { key }).await.map(drop)?)
    }
}
