//! Client-held transactions: reads at one timestamp, writes buffered here, and one commit that
//! carries both. No node holds any of it, so a transaction survives the loss of any node.

use std::{fmt, time::Duration};

use bytes::Bytes;
use neap_proto::{
    Error, ErrorKind, Isolation, KeyRange, Result, Timestamp, check,
    counter::Update,
    limits,
    v1::{Condition, Mutation, ReadSet, WriteRequest},
};
use parking_lot::Mutex;

use crate::{
    Client, Commit, Entry, Feed, Lock, Scan,
    read::{self, Reader, owned},
    workspace::Workspace,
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
    /// The caller chose its snapshot.
    is_past: bool,
    fences: Mutex<Vec<Condition>>,
}

impl Client {
    /// Begins a serializable transaction, and takes its snapshot now.
    pub async fn begin(&self) -> Result<Transaction> {
        self.begin_with(Isolation::Serializable).await
    }

    /// Begins a transaction at the given isolation level, and takes its snapshot now.
    pub async fn begin_with(&self, isolation: Isolation) -> Result<Transaction> {
        let workspace = Workspace::new(self, isolation);
        let mut reader = Reader::at_now(self, false, Some(workspace.usage())).await?;
        let began = reader.snapshot().unwrap_or_default();
        if isolation == Isolation::ReadCommitted {
            reader = Reader::latest(self);
        }
        Ok(Transaction { reader, workspace, began, is_past: false, fences: Mutex::default() })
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
        let reader = Reader::at_past(self, snapshot, Some(workspace.usage())).await?;
        Ok(Transaction {
            reader,
            workspace,
            began: snapshot,
            is_past: true,
            fences: Mutex::default(),
        })
    }
}

impl Transaction {
    /// A transaction that takes its snapshot with its first read, which saves a round trip.
    pub(crate) fn lazy(client: &Client, isolation: Isolation) -> Self {
        let workspace = Workspace::new(client, isolation);
        let reader = match isolation {
            Isolation::ReadCommitted => Reader::latest(client),
            _ => Reader::at_first_read(client, Some(workspace.usage())),
        };
        Self { reader, workspace, began: Timestamp::ZERO, is_past: false, fences: Mutex::default() }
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
        Ok(Entry::found(key.clone(), self.workspace.look_up(&self.reader, &key).await?))
    }

    /// Waits for this transaction's *turn* at `key`, and then reads it as [`get_entry`](Self::get_entry) does.
    ///
    /// Transactions that take turns at a hot key run one after another, and do not conflict on it. A turn lasts until
    /// the commit or rollback, and at most [`TURN`](limits::TURN). It is no lock: the commit is validated all the same.
    ///
    /// The [snapshot](Self::snapshot) moves up to the present, unless it was chosen with [`Client::begin_at`] or the
    /// move could change what has been read.
    pub async fn get_for_update(&self, key: impl AsRef<[u8]>) -> Result<Option<Entry>> {
        let key = owned(key);
        check::key(&key)?;
        let lookup = self.workspace.look_up_for_update(&self.reader, &key, !self.is_past).await?;
        Ok(Entry::found(key, lookup))
    }

    /// How many keys `range` has. A serializable transaction depends on the whole range.
    pub fn count(&self, range: impl Into<KeyRange>) -> impl Future<Output = Result<u64>> + Send {
        self.reader.clone().count(Some(self.workspace.clone()), range.into())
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

    /// Reads `key` without depending on it: another commit that writes it causes no conflict, unless this transaction
    /// writes it too. So use it only where a stale value does no harm.
    pub async fn peek(&self, key: impl AsRef<[u8]>) -> Result<Option<Bytes>> {
        let key = owned(key);
        check::key(&key)?;
        Ok(self.workspace.look_up(&self.reader.peeking(), &key).await?.value)
    }

    /// Scans `range` without depending on it. See [`peek`](Self::peek).
    pub fn peek_scan(&self, range: impl Into<KeyRange>) -> Scan {
        Scan::new(self.reader.peeking(), Some(self.workspace.clone()), range.into())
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

    /// Sets `key`, and has it deleted when the lease ends unless it is set again before.
    pub fn put_with_lease(
        &self,
        key: impl AsRef<[u8]>,
        value: impl AsRef<[u8]>,
        lease: u64,
    ) -> Result<()> {
        self.write(Mutation::put_with_lease(owned(key), owned(value), lease))
    }

    /// Fails the commit with [`ConditionFailed`](ErrorKind::ConditionFailed) unless the lock is still held then.
    pub fn if_held(&self, lock: &Lock) {
        self.fences.lock().push(Condition::created(owned(lock.key()), lock.fence()));
    }

    /// Adds to the decimal 64-bit integer that `key` holds at the commit; an absent key counts as 0.
    /// It causes no conflict unless the transaction also reads the key. Overflow, or a value that is
    /// no such integer, fails the whole transaction.
    pub fn add(&self, key: impl AsRef<[u8]>, delta: i64) -> Result<()> {
        self.write(Mutation::add(owned(key), delta))
    }

    /// Lowers the integer that `key` holds at the commit to `number`. It conflicts as little as [`add`](Self::add).
    pub fn min(&self, key: impl AsRef<[u8]>, number: i64) -> Result<()> {
        self.write(Update::Min(number).to_mutation(owned(key)))
    }

    /// Raises the integer that `key` holds at the commit to `number`. It conflicts as little as [`add`](Self::add).
    pub fn max(&self, key: impl AsRef<[u8]>, number: i64) -> Result<()> {
        self.write(Update::Max(number).to_mutation(owned(key)))
    }

    /// Sets a new key at the end of `prefix`, as [`Client::append`] does. The key depends on the commit's timestamp, so
    /// the transaction's own reads do not see it.
    pub fn append(&self, prefix: impl AsRef<[u8]>, value: impl AsRef<[u8]>) -> Result<()> {
        self.write(Mutation::append(owned(prefix), owned(value)))
    }

    /// Moves `feed` past `commit`, together with this transaction's writes. If another consumer has done so first, the
    /// transaction fails with a [`Conflict`](ErrorKind::Conflict) that names the [feed](Error::feed), and
    /// [`Client::transact`] does not run it again. Acknowledge each commit that the feed gives, in order.
    pub fn ack(&self, feed: &Feed, commit: &Commit) -> Result<()> {
        self.write(feed.ack_of(commit)?)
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
        self.commit_within(Duration::MAX).await
    }

    /// Commits within `time`, or within the client's timeout if that is shorter.
    pub(crate) async fn commit_within(self, time: Duration) -> Result<Timestamp> {
        let snapshot = self.snapshot();
        // With no snapshot nothing was read, so the writes are a plain batch.
        let (mutations, reads) = self.workspace.with(|buffer| {
            (buffer.mutations(), snapshot.and_then(|snapshot| buffer.read_set(snapshot)))
        })?;
        let (conditions, turn_id) =
            (std::mem::take(&mut *self.fences.lock()), self.workspace.turn_id());
        if mutations.is_empty() && conditions.is_empty() {
            return Ok(snapshot.unwrap_or(self.began));
        }
        let request = WriteRequest { mutations, reads, conditions, turn_id, ..Default::default() };
        let client = &self.reader.client;
        let outcome = client.with_timeout(time.min(client.timeout)).commit(request, None).await;
        if outcome.as_ref().err().is_none_or(|error| error.kind() == ErrorKind::Conflict) {
            self.workspace.note_turns_ended();
        }
        outcome
    }

    /// Discards the transaction, as dropping it does.
    pub fn rollback(self) {}

    /// Waits for a turn at `key`, and takes the snapshot there. The key does not count as read.
    pub(crate) async fn begin_in_turn(&self, key: Bytes) -> Result<()> {
        self.workspace.begin_in_turn(&self.reader, key).await
    }

    pub(crate) fn isolation(&self) -> Result<Isolation> {
        self.workspace.with(|buffer| buffer.isolation())
    }

    /// Has every later call fail with `error`, which it returns.
    pub(crate) fn fail(&self, error: Error) -> Error {
        self.workspace.fail(&error);
        error
    }

    /// Whether no call has yet failed it for good.
    pub(crate) fn is_open(&self) -> bool {
        self.workspace.is_open()
    }

    pub(crate) fn write(&self, mutation: Mutation) -> Result<()> {
        self.workspace.try_with(|buffer| buffer.write(mutation))
    }
}

impl Drop for Transaction {
    fn drop(&mut self) {
        self.workspace.close();
        // If the leader is not told, the turns end at their bound.
        if let turn_id @ 1.. = self.workspace.turn_id()
            && let Ok(runtime) = tokio::runtime::Handle::try_current()
        {
            let client = self.reader.client.with_timeout(limits::TURN);
            let end =
                WriteRequest { turn_id, reads: Some(ReadSet::default()), ..Default::default() };
            runtime.spawn(async move { client.call(end).await });
        }
    }
}

impl fmt::Debug for Transaction {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Transaction").field("snapshot", &self.snapshot()).finish_non_exhaustive()
    }
}
