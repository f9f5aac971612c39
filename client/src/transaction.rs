//! Client-held transactions: reads at one timestamp, writes buffered here, and one commit that
//! carries both. No node holds any of it, so a transaction survives the loss of any node.

use std::{fmt, sync::Arc, time::Duration};

use bytes::Bytes;
use neap_proto::{
    Error, Isolation, KeyRange, Result, Timestamp,
    buffer::{Page, TxnBuffer},
    check,
    v1::{Lookup, Mutation, WriteRequest},
};
use parking_lot::Mutex;

use crate::{
    Client, Entry, Scan,
    pins::Lease,
    read::{self, Reader, owned},
};

/// An open transaction. Its reads see its own writes, which no one else sees before the commit.
///
/// Dropping it rolls it back. Once it has expired, every call fails with that same error.
/// [`Client::transact`] also retries on conflicts, and is the usual way to run one.
///
/// ```no_run
/// # async fn example(db: neap_client::Client) -> neap_client::Result<()> {
/// let txn = db.begin().await?;
/// if txn.get("users/ada").await?.is_none() {
///     txn.put("users/ada", "Ada Lovelace")?;
/// }
/// let committed = txn.commit().await?;
/// # Ok(()) }
/// ```
#[must_use = "a transaction is rolled back when it is dropped"]
pub struct Transaction {
    reader: Reader,
    workspace: Workspace,
    /// What a commit without writes reports when there is no snapshot.
    began: Timestamp,
}

/// The part of a transaction that its scans share.
#[derive(Clone)]
pub(crate) struct Workspace {
    /// The buffer, or the error that ended the transaction.
    buffer: Arc<Mutex<Result<TxnBuffer, Ended>>>,
    lease: Arc<Lease>,
}

enum Ended {
    Failed(Error),
    Closed,
}

impl Client {
    /// Begins a serializable transaction, and takes its snapshot now.
    pub async fn begin(&self) -> Result<Transaction> {
        self.begin_with(Isolation::Serializable).await
    }

    /// Begins a transaction at the given isolation level, and takes its snapshot now.
    pub async fn begin_with(&self, isolation: Isolation) -> Result<Transaction> {
        let workspace = Workspace::new(self, isolation);
        let mut reader = Reader::at_now(self, false, Some(workspace.lease.clone())).await?;
        let began = reader.snapshot().unwrap_or_default();
        if isolation == Isolation::ReadCommitted {
            reader = Reader::latest(self);
        }
        Ok(Transaction { reader, workspace, began })
    }

    /// Begins a transaction whose snapshot is a past timestamp. It may write too, and then conflicts
    /// with the commits since `snapshot`.
    pub async fn begin_at(&self, isolation: Isolation, snapshot: Timestamp) -> Result<Transaction> {
        if isolation == Isolation::ReadCommitted {
            return Err(Error::invalid(
                "a read-committed transaction has no snapshot, so it cannot begin at a past time",
            ));
        }
        let workspace = Workspace::new(self, isolation);
        let reader = Reader::at_past(self, snapshot, Some(workspace.lease.clone())).await?;
        Ok(Transaction { reader, workspace, began: snapshot })
    }
}

impl Transaction {
    /// A transaction that takes its snapshot with its first read, which saves a round trip.
    pub(crate) fn lazy(client: &Client, isolation: Isolation) -> Self {
        let workspace = Workspace::new(client, isolation);
        let reader = match isolation {
            Isolation::ReadCommitted => Reader::latest(client),
            _ => Reader::at_first_read(client, Some(workspace.lease.clone())),
        };
        Self { reader, workspace, began: Timestamp::ZERO }
    }

    /// The timestamp that it reads at. There is none at read-committed, nor in
    /// [`Client::transact`] before the first read.
    pub fn snapshot(&self) -> Option<Timestamp> {
        self.reader.snapshot()
    }

    /// The value of `key`, or `None` if it is absent.
    pub async fn get(&self, key: impl AsRef<[u8]>) -> Result<Option<Bytes>> {
        Ok(self.get_entry(key).await?.map(|entry| entry.value))
    }

    /// The value of `key` with its version, or `None` if it is absent.
    pub async fn get_entry(&self, key: impl AsRef<[u8]>) -> Result<Option<Entry>> {
        let key = owned(key);
        check::key(&key)?;
        if let Some(own) = self.workspace.with(|buffer| buffer.own_write(&key))? {
            return Ok(Entry::found(key, Lookup { value: own, ..Lookup::default() }));
        }
        let stored = self.workspace.observe(self.reader.look_up(key.clone()).await)?;
        let lookup = self.workspace.try_with(|buffer| {
            buffer.note_key(&key);
            buffer.with_adds(&key, stored)
        })?;
        Ok(Entry::found(key, lookup))
    }

    /// The values of `keys`, in the same order.
    pub fn multi_get(
        &self,
        keys: impl IntoIterator<Item: AsRef<[u8]>>,
    ) -> impl Future<Output = Result<Vec<Option<Bytes>>>> + Send {
        self.workspace.multi_get(&self.reader, read::all_owned(keys))
    }

    /// The entries in `range`.
    ///
    /// A serializable transaction depends on every page that the scan fetched, so give a scan that
    /// will stop early a [limit](Scan::limit). The transaction may write during a scan; pages that
    /// are yet to be fetched will show those writes.
    pub fn scan(&self, range: impl Into<KeyRange>) -> Scan {
        Scan::new(self.reader.clone(), Some(self.workspace.clone()), range.into())
    }

    /// Sets `key`. Past a limit it fails, and leaves the transaction as it was.
    pub fn put(&self, key: impl AsRef<[u8]>, value: impl AsRef<[u8]>) -> Result<()> {
        self.write(Mutation::put(owned(key), owned(value)))
    }

    /// Sets `key`, and has it deleted `ttl` after the commit unless it is set again before.
    pub fn put_with_ttl(
        &self,
        key: impl AsRef<[u8]>,
        value: impl AsRef<[u8]>,
        ttl: Duration,
    ) -> Result<()> {
        self.write(Mutation::put_with_ttl(owned(key), owned(value), ttl))
    }

    /// Adds to the decimal 64-bit integer that `key` holds at the commit; an absent key counts as 0.
    /// It causes no conflict unless the transaction also reads the key. Overflow, or a value that is
    /// no such integer, fails the whole transaction.
    pub fn add(&self, key: impl AsRef<[u8]>, delta: i64) -> Result<()> {
        self.write(Mutation::add(owned(key), delta))
    }

    /// Deletes `key`, present or not.
    pub fn delete(&self, key: impl AsRef<[u8]>) -> Result<()> {
        self.write(Mutation::delete(owned(key)))
    }

    /// Deletes the keys in `range`, which needs a start or an end.
    pub fn delete_range(&self, range: impl Into<KeyRange>) -> Result<()> {
        self.write(Mutation::delete_range(range.into()))
    }

    /// Commits, and returns the commit's timestamp. A transaction that wrote nothing makes no call
    /// and returns its snapshot.
    ///
    /// If this future is dropped before it finishes, the commit may or may not apply.
    pub async fn commit(self) -> Result<Timestamp> {
        let snapshot = self.snapshot();
        // With no snapshot nothing was read, so the writes are a plain batch.
        let (mutations, reads) = self.workspace.with(|buffer| {
            (buffer.mutations(), snapshot.and_then(|snapshot| buffer.read_set(snapshot)))
        })?;
        if mutations.is_empty() {
            return Ok(snapshot.unwrap_or(self.began));
        }
        self.reader
            .client
            .commit(WriteRequest { mutations, reads, ..Default::default() }, None)
            .await
    }

    /// Discards the transaction, as dropping it does.
    pub fn rollback(self) {}

    /// A key that it may conflict on, and at which this client's other transactions are taking turns.
    pub(crate) fn contended_key(&self) -> Option<Bytes> {
        let turns = &self.snapshot().and(Some(&self.reader.client.shared))?.turns;
        turns.contended(self.workspace.buffer.lock().as_ref().ok()?.overwritten_keys())
    }

    /// Whether no call has yet failed it for good.
    pub(crate) fn is_open(&self) -> bool {
        self.workspace.buffer.lock().is_ok()
    }

    pub(crate) fn write(&self, mutation: Mutation) -> Result<()> {
        self.workspace.try_with(|buffer| buffer.write(mutation))
    }
}

impl Drop for Transaction {
    fn drop(&mut self) {
        // A scan may outlive its transaction, and must not go on as if its reads still counted.
        *self.workspace.buffer.lock() = Err(Ended::Closed);
    }
}

impl fmt::Debug for Transaction {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Transaction").field("snapshot", &self.snapshot()).finish_non_exhaustive()
    }
}

impl Workspace {
    fn new(client: &Client, isolation: Isolation) -> Self {
        let buffer = Arc::new(Mutex::new(Ok(TxnBuffer::new(isolation))));
        Self { buffer, lease: Lease::new(client.shared.tenure) }
    }

    /// Uses the buffer, if the transaction is still open.
    fn with<T>(&self, action: impl FnOnce(&mut TxnBuffer) -> T) -> Result<T> {
        self.observe(self.lease.renew()).ok();
        match &mut *self.buffer.lock() {
            Ok(buffer) => Ok(action(buffer)),
            Err(Ended::Failed(error)) => Err(error.clone()),
            Err(Ended::Closed) => Err(Error::invalid("the scan's transaction has ended")),
        }
    }

    fn try_with<T>(&self, action: impl FnOnce(&mut TxnBuffer) -> Result<T>) -> Result<T> {
        self.observe(self.with(action)?)
    }

    /// Passes `result` on. An expiry, a conflict or a failed add in it fails the transaction for good.
    fn observe<T>(&self, result: Result<T>) -> Result<T> {
        if let Err(error) = &result
            && error.ends_transaction()
            && let buffer @ Ok(_) = &mut *self.buffer.lock()
        {
            *buffer = Err(Ended::Failed(error.clone()));
        }
        result
    }

    async fn multi_get(&self, reader: &Reader, keys: Vec<Bytes>) -> Result<Vec<Option<Bytes>>> {
        keys.iter().try_for_each(|key| check::key(key))?;
        let own: Vec<_> = self.with(|buffer| keys.iter().map(|k| buffer.own_write(k)).collect())?;
        let unwritten: Vec<_> = keys
            .into_iter()
            .zip(&own)
            .filter_map(|(key, own)| own.is_none().then_some(key))
            .collect();
        let stored = self.observe(reader.clone().multi_get(unwritten.clone()).await)?;
        let stored: Vec<_> = self.try_with(|buffer| {
            let read = |(key, value): (&Bytes, _)| {
                buffer.note_key(key);
                Ok(buffer.with_adds(key, Lookup { value, ..Lookup::default() })?.value)
            };
            unwritten.iter().zip(stored).map(read).collect()
        })?;
        let mut stored = stored.into_iter();
        Ok(own.into_iter().map(|own| own.or_else(|| stored.next()).flatten()).collect())
    }

    /// The first page of `range` with the transaction's own writes laid over it.
    pub async fn page(
        &self,
        reader: &Reader,
        range: KeyRange,
        reverse: bool,
        limit: usize,
    ) -> Result<Page> {
        let (part, wanted) = self.with(|buffer| buffer.to_scan(&range, reverse, limit))?;
        let stored = self.observe(reader.page(part, reverse, wanted).await)?;
        self.try_with(|buffer| {
            let page = buffer.merge(&range, reverse, limit, stored)?;
            buffer.note_span(range.covered(page.remaining.as_ref(), reverse));
            Ok(page)
        })
    }
}
