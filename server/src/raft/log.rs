//! openraft's log storage, on the WAL.

use std::{
    fmt::Debug,
    io,
    ops::{Bound, Range, RangeBounds},
    sync::Arc,
};

use bytes::Bytes;
use futures::{Stream, TryStreamExt, stream};
use openraft::{
    EntryPayload, LogState, RaftLogReader,
    storage::{IOFlushed, RaftLogStorage},
};
use parking_lot::Mutex;
use prost::Message;
use tokio::sync::{Notify, oneshot};

use super::{
    election::Elections,
    types::{Entry, LogId, Types, Vote},
};
use crate::{
    error::invalid,
    ids::LogIndex,
    pb,
    replica::Replica,
    storage::wal::{Done, Wal},
};

/// How much is read at once, for replication or apply. openraft bounds only the number of entries.
const READ_BYTES: usize = 1 << 20;

#[derive(Clone)]
pub(super) struct Log {
    pub wal: Arc<Wal>,
    committed: Arc<Mutex<Option<LogId>>>,
    /// Notified when a follower is about to wait for what is committed.
    pub commit_wanted: Arc<Notify>,
    /// Set while the node takes part in Raft.
    pub elections: Option<Arc<Elections>>,
    /// Likewise. It is told of each entry, to read its pages ahead.
    pub replica: Option<Arc<Replica>>,
}

impl Log {
    pub fn new(wal: Wal) -> Self {
        let (committed, commit_wanted) = Default::default();
        Self { wal: Arc::new(wal), committed, commit_wanted, elections: None, replica: None }
    }

    /// This node's vote. It changes here before any other node can learn of the change.
    pub fn vote(&self) -> io::Result<Option<Vote>> {
        self.wal.vote().map(|body| Ok(decode::<pb::Vote>(body)?.into())).transpose()
    }

    /// The last entry that this process has applied or has told any node to apply, or a later one.
    pub fn committed(&self) -> Option<LogId> {
        *self.committed.lock()
    }

    pub fn note_committed(&self, id: Option<LogId>) {
        let mut committed = self.committed.lock();
        *committed = id.max(*committed);
    }

    fn read(&self, indexes: Range<u64>, max_bytes: usize) -> io::Result<Vec<Entry>> {
        let bodies = self.wal.read(indexes.start.into()..indexes.end.into(), max_bytes)?;
        bodies.into_iter().map(|body| decode::<pb::LogEntry>(body)?.try_into()).collect()
    }

    /// Makes the log lead up to `applied`, as installing a snapshot does, if it does not have that entry.
    pub async fn continue_from(&mut self, applied: LogId) -> io::Result<()> {
        // Else it would take entries from a deposed leader, on top of those of a later one.
        if self.vote()?.is_none_or(|vote| vote.leader_id < applied.leader_id) {
            self.save_vote(&Vote::new(applied.leader_id.term, applied.leader_id.node_id)).await?;
        }
        let own = self.read(applied.index..applied.index + 1, 0)?.pop().map(|entry| entry.log_id);
        if own == Some(applied) || self.get_log_state().await?.last_purged_log_id >= Some(applied) {
            return Ok(());
        }
        // Another entry was committed in its place, so neither it nor those after it ever were.
        if own.is_some() {
            self.synced(|wal, done| wal.truncate(applied.index.into(), done)).await?;
        }
        let id = pb::LogId::from(applied).encode_to_vec().into();
        self.synced(|wal, done| wal.purge(applied.index.into(), id, done)).await
    }

    pub async fn synced(&self, write: impl FnOnce(&Wal, Done) -> io::Result<()>) -> io::Result<()> {
        let (sender, done) = oneshot::channel();
        write(&self.wal, Box::new(|result| drop(sender.send(result))))?;
        done.await.map_err(io::Error::other)?
    }
}

/// An entry as the WAL takes it.
pub(super) fn encode(entry: Entry) -> (LogIndex, Bytes) {
    (entry.log_id.index.into(), pb::LogEntry::from(entry).encode_to_vec().into())
}

fn decode<M: Message + Default>(body: Bytes) -> io::Result<M> {
    M::decode(body).map_err(|error| invalid(format_args!("cannot decode a log record: {error}")))
}

fn to_range(bounds: impl RangeBounds<u64>) -> Range<u64> {
    let start = match bounds.start_bound() {
        Bound::Included(&start) => start,
        Bound::Excluded(&start) => start.saturating_add(1),
        Bound::Unbounded => 0,
    };
    let end = match bounds.end_bound() {
        Bound::Included(&end) => end.saturating_add(1),
        Bound::Excluded(&end) => end,
        Bound::Unbounded => u64::MAX,
    };
    start..end
}

impl RaftLogReader<Types> for Log {
    async fn try_get_log_entries<R>(&mut self, range: R) -> io::Result<Vec<Entry>>
    where
        R: RangeBounds<u64> + Clone + Debug + Send,
    {
        self.read(to_range(range), usize::MAX)
    }

    async fn limited_get_log_entries(&mut self, start: u64, end: u64) -> io::Result<Vec<Entry>> {
        self.read(start..end, READ_BYTES)
    }

    /// Reads piece by piece: after a restart the range can be the whole log.
    async fn entries_stream<R>(&mut self, range: R) -> impl Stream<Item = io::Result<Entry>> + Send
    where
        R: RangeBounds<u64> + Clone + Debug + Send,
    {
        let (log, mut unread) = (self.clone(), to_range(range));
        let pieces = std::iter::from_fn(move || match log.read(unread.clone(), READ_BYTES) {
            Ok(entries) => {
                unread.start = entries.last()?.log_id.index + 1;
                Some(Ok(stream::iter(entries.into_iter().map(Ok))))
            }
            Err(error) => {
                unread.start = unread.end;
                Some(Err(error))
            }
        });
        stream::iter(pieces).try_flatten()
    }

    async fn read_vote(&mut self) -> io::Result<Option<Vote>> {
        self.vote()
    }
}

impl RaftLogStorage<Types> for Log {
    type LogReader = Self;

    async fn get_log_state(&mut self) -> io::Result<LogState<Types>> {
        let purged = self.wal.purged().map(decode::<pb::LogId>).transpose()?.map(LogId::from);
        let end = self.wal.indexes().end.get();
        let last = self.read(end.saturating_sub(1)..end, 0)?.pop().map(|entry| entry.log_id);
        Ok(LogState { last_purged_log_id: purged, last_log_id: last.or(purged) })
    }

    async fn get_log_reader(&mut self) -> Self {
        self.clone()
    }

    async fn save_vote(&mut self, vote: &Vote) -> io::Result<()> {
        let body = pb::Vote::from(*vote).encode_to_vec().into();
        let Some(elections) = self.elections.clone() else {
            return self.synced(|wal, done| wal.save_vote(body, done)).await;
        };
        let last_log_id = self.get_log_state().await?.last_log_id;
        let save = self.synced(|wal, done| wal.save_vote(body, done));
        let (saved, ()) = tokio::join!(save, elections.ask_early(*vote, last_log_id));
        elections.note_vote_saved();
        saved
    }

    /// Kept in memory only. After a restart the node learns it from the leader.
    async fn save_committed(&mut self, committed: Option<LogId>) -> io::Result<()> {
        self.note_committed(committed);
        Ok(())
    }

    async fn append<I>(&mut self, entries: I, callback: IOFlushed<Types>) -> io::Result<()>
    where
        I: IntoIterator<Item = Entry> + Send,
    {
        let done = Box::new(|result| callback.io_completed(result));
        let entries = entries.into_iter().inspect(|entry| {
            if let (Some(replica), EntryPayload::Normal(batch)) = (&self.replica, &entry.payload) {
                replica.read_ahead(entry.log_id.index.into(), &batch.0);
            }
        });
        self.wal.append(entries.map(encode).collect(), done)
    }

    /// Waits for the sync. Otherwise a checkpoint could make the replacing entries durable while the
    /// WAL still held the replaced ones, and openraft refuses to start on that.
    async fn truncate_after(&mut self, last: Option<LogId>) -> io::Result<()> {
        let from = last.map_or(0, |id| id.index + 1);
        self.synced(|wal, done| wal.truncate(from.into(), done)).await
    }

    /// Does not wait. A purge that is lost only leaves more log, and a failure fails the next append.
    async fn purge(&mut self, id: LogId) -> io::Result<()> {
        self.wal.purge(id.index.into(), pb::LogId::from(id).encode_to_vec().into(), Box::new(drop))
    }
}
