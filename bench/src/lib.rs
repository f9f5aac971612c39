//! Loads a key-value store, measures it, and checks what it answered.
//!
//! It serves Neap's own programs, and may change in any release. The workloads know a store only as a
//! [`Target`], so that another system can be measured by the same code.

#![doc(hidden)]

mod neap;
mod run;
mod workload;

use anyhow::Result;
pub use neap::leader_first;
use neap_client::Bytes;
pub use run::{Keys, Plan, Report};
pub use workload::Workload;

/// One connection to a store. Reads are linearizable, and writes are durable.
pub trait Target: Clone + Send + Sync + 'static {
    fn put(&self, key: &Bytes, value: &Bytes) -> impl Future<Output = Result<()>> + Send;

    fn get(&self, key: &Bytes) -> impl Future<Output = Result<Option<Bytes>>> + Send;

    /// The values of up to `limit` keys from `start` up to but not including `end`.
    fn scan(
        &self,
        start: &Bytes,
        end: &Bytes,
        limit: usize,
    ) -> impl Future<Output = Result<Vec<Bytes>>> + Send;

    /// Reads `keys`, and writes what `change` makes of each key's position and value, atomically. It
    /// tries until there is no conflict, and returns how many there were.
    fn update(
        &self,
        keys: &[Bytes],
        change: fn(usize, &[u8]) -> Result<Vec<u8>>,
    ) -> impl Future<Output = Result<u64>> + Send;

    /// Sets many keys, in any way that is quick.
    fn load(&self, entries: &[(Bytes, Bytes)]) -> impl Future<Output = Result<()>> + Send;

    /// Deletes the keys from `start` up to but not including `end`.
    fn delete(&self, start: &Bytes, end: &Bytes) -> impl Future<Output = Result<()>> + Send;
}
