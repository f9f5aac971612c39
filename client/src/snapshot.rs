//! Read-only views of one moment.

use std::fmt;

use bytes::Bytes;
use neap_proto::{KeyRange, Result, Timestamp};

use crate::{
    Client, Entry, Scan,
    read::{self, Reader},
};

/// The keyspace as of one timestamp. It holds back collection until it, its clones and its scans are
/// dropped, or for as long as the cluster lets a transaction live.
///
/// ```no_run
/// # async fn example(db: neap_client::Client) -> neap_client::Result<()> {
/// # use std::time::Duration;
/// let a_minute_ago = db.cluster_time().await?.saturating_sub(Duration::from_secs(60));
/// let price_then = db.snapshot_at(a_minute_ago).await?.get("price/apples").await?;
/// # Ok(()) }
/// ```
#[derive(Clone)]
pub struct Snapshot(Reader);

impl Client {
    /// A snapshot that holds every commit acknowledged so far.
    pub async fn snapshot(&self) -> Result<Snapshot> {
        Reader::at_now(self, false, None).await.map(Snapshot)
    }

    /// The snapshot at `timestamp`, which must lie between the watermark and cluster time.
    pub async fn snapshot_at(&self, timestamp: Timestamp) -> Result<Snapshot> {
        Reader::at_past(self, timestamp, None).await.map(Snapshot)
    }

    /// A snapshot of what one node has applied. It is consistent but may be behind, and needs no
    /// quorum.
    pub async fn stale(&self) -> Result<Snapshot> {
        Reader::at_now(self, true, None).await.map(Snapshot)
    }
}

impl Snapshot {
    /// The timestamp that it reads at.
    pub fn timestamp(&self) -> Timestamp {
        self.0.snapshot().expect("a snapshot is made with its timestamp")
    }

    /// The value of `key`, or `None` if it is absent.
    pub async fn get(&self, key: impl AsRef<[u8]>) -> Result<Option<Bytes>> {
        Ok(self.get_entry(key).await?.map(|entry| entry.value))
    }

    /// The value of `key` with its version, or `None` if it is absent.
    pub async fn get_entry(&self, key: impl AsRef<[u8]>) -> Result<Option<Entry>> {
        self.0.get(read::owned(key)).await
    }

    /// The values of `keys`, in the same order.
    pub fn multi_get(
        &self,
        keys: impl IntoIterator<Item: AsRef<[u8]>>,
    ) -> impl Future<Output = Result<Vec<Option<Bytes>>>> + Send {
        self.0.clone().multi_get(read::all_owned(keys))
    }

    /// The entries in `range`.
    pub fn scan(&self, range: impl Into<KeyRange>) -> Scan {
        Scan::new(self.0.clone(), None, range.into())
    }

    /// How many keys `range` has.
    pub fn count(&self, range: impl Into<KeyRange>) -> impl Future<Output = Result<u64>> + Send {
        self.0.clone().count(None, range.into())
    }

    pub(crate) fn client(&self) -> &Client {
        &self.0.client
    }
}

impl fmt::Debug for Snapshot {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Snapshot").field(&self.timestamp()).finish()
    }
}
