//! Neap as a target, through the Rust client.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use anyhow::{Context, Result};
use futures::TryStreamExt;
use neap_client::{Batch, Bytes, Client, KeyRange};

use crate::Target;

/// Puts the leader's endpoint first, so that calls need no forwarding. `connect` reaches one endpoint.
pub async fn leader_first(
    mut endpoints: Vec<String>,
    connect: impl AsyncFn(&str) -> Option<Client>,
) -> Vec<String> {
    for position in 0..endpoints.len() {
        if let Some(client) = connect(&endpoints[position]).await
            && client.status().await.is_ok_and(|status| status.leader == Some(status.node_id))
        {
            endpoints.rotate_left(position);
            break;
        }
    }
    endpoints
}

impl Target for Client {
    async fn put(&self, key: &Bytes, value: &Bytes) -> Result<()> {
        Ok(Client::put(self, key, value).await.map(drop)?)
    }

    async fn get(&self, key: &Bytes) -> Result<Option<Bytes>> {
        Ok(Client::get(self, key).await?)
    }

    async fn scan(&self, start: &Bytes, end: &Bytes, limit: usize) -> Result<Vec<Bytes>> {
        let entries = Client::scan(self, KeyRange::new(start, end)).limit(limit);
        Ok(entries.map_ok(|entry| entry.value).try_collect().await?)
    }

    async fn update(
        &self,
        keys: &[Bytes],
        change: fn(usize, &[u8]) -> Result<Vec<u8>>,
    ) -> Result<u64> {
        let runs = AtomicU64::new(0);
        self.transact(async |txn| {
            runs.fetch_add(1, Relaxed);
            for (position, value) in txn.multi_get(keys).await?.into_iter().enumerate() {
                txn.put(&keys[position], change(position, &value.context("a key is missing")?)?)?;
            }
            anyhow::Ok(())
        })
        .await?;
        Ok(runs.into_inner() - 1)
    }

    async fn load(&self, entries: &[(Bytes, Bytes)]) -> Result<()> {
        let batch = entries.iter().fold(Batch::new(), |batch, (key, value)| batch.put(key, value));
        Ok(self.write(batch).await.map(drop)?)
    }

    async fn delete(&self, start: &Bytes, end: &Bytes) -> Result<()> {
        Ok(self.delete_range(KeyRange::new(start, end)).await.map(drop)?)
    }
}
