//! Neap as a program with generated stubs sees it: a gRPC call for each put and get.

use std::time::{SystemTime, UNIX_EPOCH};

use anyhow::Result;
use bytes::Bytes;
use neap_bench::Target;
use neap_client::{Client, RequestId, Timestamp};
use neap_cluster_tests::Wire;
use neap_proto::v1::{GetRequest, PutRequest, kv_client::KvClient};

/// The client does all that is not measured.
#[derive(Clone)]
pub struct Unary(pub Wire, pub Client);

impl Target for Unary {
    async fn put(&self, key: &Bytes, value: &Bytes) -> Result<()> {
        let now = Timestamp::from_unix_ms(
            SystemTime::now().duration_since(UNIX_EPOCH)?.as_millis() as u64,
        );
        let request_id = RequestId::new(now).to_string();
        let request =
            PutRequest { key: key.clone(), value: value.clone(), request_id, ..Default::default() };
        Ok(KvClient::new(self.0.clone()).put(request).await.map(drop)?)
    }

    async fn get(&self, key: &Bytes) -> Result<Option<Bytes>> {
        let request = GetRequest { key: key.clone(), ..Default::default() };
        Ok(KvClient::new(self.0.clone()).get(request).await?.into_inner().value)
    }

    async fn scan(&self, start: &Bytes, end: &Bytes, limit: usize) -> Result<Vec<Bytes>> {
        Target::scan(&self.1, start, end, limit).await
    }

    async fn update(
        &self,
        keys: &[Bytes],
        change: fn(usize, &[u8]) -> Result<Vec<u8>>,
    ) -> Result<u64> {
        self.1.update(keys, change).await
    }

    async fn load(&self, entries: &[(Bytes, Bytes)]) -> Result<()> {
        self.1.load(entries).await
    }

    async fn delete(&self, start: &Bytes, end: &Bytes) -> Result<()> {
        Target::delete(&self.1, start, end).await
    }
}
