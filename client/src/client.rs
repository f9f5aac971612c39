//! The handle to a cluster, and the calls that need no transaction.

use std::{fmt, sync::Arc, time::Duration};

use bytes::Bytes;
use neap_proto::{KeyRange, Result, Timestamp, append, v1::TakeSnapshotRequest};

use crate::{
    Batch, Entry, Scan,
    commit::RequestIds,
    pins::{Pins, Tenure},
    read::{self, Reader},
    transport::{Call, Rpc, Transport},
};

/// Longer timeouts, such as `Duration::MAX`, are cut to this so that deadlines cannot overflow.
const TIMEOUT_MAX: Duration = Duration::from_secs(365 * 24 * 60 * 60);

/// A connection to a cluster. Clones are cheap and share it.
///
/// Reads on the client itself are linearizable. Each write commits by itself and never conflicts.
///
/// ```no_run
/// # async fn example() -> neap_client::Result<()> {
/// let db = neap_client::connect(["127.0.0.1:7400"]).await?;
/// let committed = db.put("greeting", "hello").await?;
/// let entry = db.get_entry("greeting").await?.expect("it was just written");
/// assert_eq!((&entry.value[..], entry.version), (&b"hello"[..], committed));
/// # Ok(()) }
/// ```
#[derive(Clone)]
pub struct Client {
    pub(crate) shared: Arc<Shared>,
    pub(crate) timeout: Duration,
}

pub(crate) struct Shared {
    pub transport: Arc<Transport>,
    pub pins: Pins,
    pub request_ids: RequestIds,
    pub tenure: Tenure,
}

impl Client {
    pub(crate) fn new(shared: Shared, timeout: Duration) -> Self {
        Self { shared: Arc::new(shared), timeout }.with_timeout(timeout)
    }

    /// A handle to the same connection whose calls may each take `timeout`.
    #[must_use]
    pub fn with_timeout(&self, timeout: Duration) -> Self {
        Self { shared: self.shared.clone(), timeout: timeout.min(TIMEOUT_MAX) }
    }

    /// The value of `key`, or `None` if it is absent.
    pub async fn get(&self, key: impl AsRef<[u8]>) -> Result<Option<Bytes>> {
        Ok(self.get_entry(key).await?.map(|entry| entry.value))
    }

    /// The value of `key` with its version, or `None` if it is absent.
    pub async fn get_entry(&self, key: impl AsRef<[u8]>) -> Result<Option<Entry>> {
        Reader::latest(self).get(read::owned(key)).await
    }

    /// The values of `keys` at one snapshot, in the same order.
    pub fn multi_get(
        &self,
        keys: impl IntoIterator<Item: AsRef<[u8]>>,
    ) -> impl Future<Output = Result<Vec<Option<Bytes>>>> + Send {
        Reader::latest(self).multi_get(read::all_owned(keys))
    }

    /// The entries in `range` at one snapshot, which is taken when the scan is first polled.
    pub fn scan(&self, range: impl Into<KeyRange>) -> Scan {
        Scan::new(Reader::latest(self), None, range.into())
    }

    /// How many keys `range` has, at one snapshot. That costs a search, and not a pass over the keys.
    pub fn count(&self, range: impl Into<KeyRange>) -> impl Future<Output = Result<u64>> + Send {
        Reader::latest(self).count(None, range.into())
    }

    /// Sets `key`, and returns the commit's timestamp.
    pub async fn put(&self, key: impl AsRef<[u8]>, value: impl AsRef<[u8]>) -> Result<Timestamp> {
        self.write(Batch::new().put(key, value)).await
    }

    /// Sets `key`, and has it deleted `ttl` after the commit unless it is set again before.
    pub async fn put_with_ttl(
        &self,
        key: impl AsRef<[u8]>,
        value: impl AsRef<[u8]>,
        ttl: Duration,
    ) -> Result<Timestamp> {
        self.write(Batch::new().put_with_ttl(key, value, ttl)).await
    }

    /// Sets `key`, and has it deleted when the [lease](Client::grant_lease) ends unless it is set again before.
    pub async fn put_with_lease(
        &self,
        key: impl AsRef<[u8]>,
        value: impl AsRef<[u8]>,
        lease: u64,
    ) -> Result<Timestamp> {
        self.write(Batch::new().put_with_lease(key, value, lease)).await
    }

    /// Adds to the decimal 64-bit integer at `key`, and returns the commit's timestamp, at which the
    /// sum can be read. An absent key counts as 0, and a TTL or lease stays. Overflow, or a value that is no
    /// such integer, is [`Invalid`](crate::ErrorKind::Invalid).
    pub async fn add(&self, key: impl AsRef<[u8]>, delta: i64) -> Result<Timestamp> {
        self.write(Batch::new().add(key, delta)).await
    }

    /// Lowers the integer at `key` to `number`, if it is higher. An absent key takes `number`. In all else it is as
    /// [`Client::add`].
    pub async fn min(&self, key: impl AsRef<[u8]>, number: i64) -> Result<Timestamp> {
        self.write(Batch::new().min(key, number)).await
    }

    /// Raises the integer at `key` to `number`, if it is lower. In all else it is as [`Client::min`].
    pub async fn max(&self, key: impl AsRef<[u8]>, number: i64) -> Result<Timestamp> {
        self.write(Batch::new().max(key, number)).await
    }

    /// Sets a new key at the end of `prefix`, and returns that key: `prefix`, and then a
    /// [`Versionstamp`](crate::Versionstamp) as a tuple holds it. So the keys under a prefix rise in commit order, and a
    /// reader that scans on from its last key misses none. Appends never conflict.
    pub async fn append(&self, prefix: impl AsRef<[u8]>, value: impl AsRef<[u8]>) -> Result<Bytes> {
        let prefix = read::owned(prefix);
        Ok(append::key(&prefix, self.write(Batch::new().append(&prefix, value)).await?, 0))
    }

    /// Deletes `key`, present or not, and returns the commit's timestamp.
    pub async fn delete(&self, key: impl AsRef<[u8]>) -> Result<Timestamp> {
        self.write(Batch::new().delete(key)).await
    }

    /// Deletes the keys in `range` atomically, and returns the commit's timestamp. The range needs
    /// a start or an end, and may hold up to [`RANGE_DELETE_KEYS`](crate::limits::RANGE_DELETE_KEYS).
    pub async fn delete_range(&self, range: impl Into<KeyRange>) -> Result<Timestamp> {
        self.write(Batch::new().delete_range(range)).await
    }

    /// The cluster's clock, as one node reads it. It needs no quorum.
    pub async fn cluster_time(&self) -> Result<Timestamp> {
        let time = self.call(TakeSnapshotRequest { stale: true }).await?.cluster_time.into();
        self.shared.request_ids.set_clock(time);
        Ok(time)
    }

    /// The newest revision of etcd's API, for `neap import` and `neap export`.
    #[doc(hidden)]
    pub async fn revision(&self) -> Result<u64> {
        Ok(self.call(TakeSnapshotRequest { stale: false }).await?.revision)
    }

    /// Drops this handle, and waits until the cluster has been told of the snapshots that are no
    /// longer open.
    ///
    /// That also happens in the background, so only a program that is about to exit gains by it:
    /// its last snapshot would otherwise hold back collection for a few seconds more.
    pub async fn close(self) {
        self.shared.pins.flush().await;
    }

    /// Makes a call that commits nothing.
    pub(crate) async fn call<R: Rpc>(&self, request: R) -> Result<R::Response> {
        let call = Call::new(self.timeout);
        let mut call = if request.may_wait() { call.waiting() } else { call };
        self.shared.transport.run(&request, &mut call).await
    }
}

impl fmt::Debug for Client {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Client").field("timeout", &self.timeout).finish_non_exhaustive()
    }
}
