//! The engine for write-heavy loads: fjall, a log-structured merge tree.

use std::{
    fs::{self, File},
    io,
    path::{Path, PathBuf},
};

use bytes::Bytes;
use fjall::{
    Database, Keyspace, KeyspaceCreateOptions, KvPair, PersistMode,
    config::{BlockSizePolicy, FilterPolicy, PartitioningPolicy, PinningPolicy},
};

use super::{Cursor, Engine, WriteBatch};
use crate::durable;

const CACHE_BYTES: u64 = 64 << 20;
/// Up to four more may be waiting for the disk.
const MEMTABLE_BYTES: u64 = 16 << 20;
const BLOCK_BYTES: u32 = 8 << 10;

pub(super) struct Fjall {
    records: Keyspace,
    db: Database,
    dir: PathBuf,
    /// The newest journal, and how much of it was written when last looked at.
    journal: parking_lot::Mutex<(u64, u64)>,
}

fn failure(error: fjall::Error) -> io::Error {
    match error {
        fjall::Error::Io(error) => error,
        other => io::Error::other(other),
    }
}

impl Fjall {
    pub(super) fn open(dir: &Path) -> io::Result<Self> {
        let db = Database::builder(dir)
            .cache_size(CACHE_BYTES)
            .manual_journal_persist(true)
            .open()
            .map_err(failure)?;
        // Versions are found by seeking, which no filter helps. Whole indexes in memory would grow with
        // the data.
        let options = || {
            KeyspaceCreateOptions::default()
                .max_memtable_size(MEMTABLE_BYTES)
                .data_block_size_policy(BlockSizePolicy::all(BLOCK_BYTES))
                .filter_policy(FilterPolicy::disabled())
                .index_block_partitioning_policy(PartitioningPolicy::all(true))
                .index_block_pinning_policy(PinningPolicy::all(true))
        };
        Ok(Self {
            records: db.keyspace("records", options).map_err(failure)?,
            db,
            dir: dir.into(),
            journal: Default::default(),
        })
    }
}

impl Engine for Fjall {
    fn range(&self, start: &[u8], end: &[u8], reverse: bool) -> Box<dyn Cursor + '_> {
        let records = (start < end).then(|| self.records.range(start..end));
        Box::new(FjallCursor { records, reverse, current: None })
    }

    fn get(&self, key: &[u8]) -> io::Result<Option<Bytes>> {
        Ok(self.records.get(key).map_err(failure)?.map(Bytes::from_owner))
    }

    fn write(&self, batch: WriteBatch) -> io::Result<()> {
        let mut writes = fjall::OwnedWriteBatch::with_capacity(self.db.clone(), batch.len());
        for (key, value) in batch {
            match value {
                Some(value) => writes.insert(&self.records, &key[..], &value[..]),
                None => writes.remove(&self.records, &key[..]),
            }
        }
        writes.commit().map_err(failure)
    }

    fn flush(&self) -> io::Result<()> {
        self.db.persist(PersistMode::SyncAll).map_err(failure)
    }

    /// Covers the journal, which is a sparse file. A new table still needs free space.
    fn reserve(&self, bytes: u64) -> io::Result<()> {
        let number =
            |path: &Path| path.file_name()?.to_str()?.strip_suffix(".jnl")?.parse::<u64>().ok();
        let paths = fs::read_dir(&self.dir)?.filter_map(|entry| Some(entry.ok()?.path()));
        let (number, newest) = paths
            .filter_map(|path| Some((number(&path)?, path)))
            .max()
            .ok_or(io::ErrorKind::NotFound)?;
        let journal = File::options().write(true).open(newest)?;
        let mut known = self.journal.lock();
        let written = durable::next_hole(
            &journal,
            if known.0 == number { known.1.saturating_sub(1) } else { 0 },
        )?;
        *known = (number, written);
        durable::reserve(&journal, written..written + bytes)
    }
}

struct FjallCursor {
    records: Option<fjall::Iter>,
    reverse: bool,
    current: Option<KvPair>,
}

impl Cursor for FjallCursor {
    fn advance(&mut self) -> io::Result<()> {
        let step = if self.reverse { DoubleEndedIterator::next_back } else { Iterator::next };
        let record = self.records.as_mut().and_then(step);
        self.current = record.map(fjall::Guard::into_inner).transpose().map_err(failure)?;
        Ok(())
    }

    fn current(&self) -> Option<(&[u8], &[u8])> {
        self.current.as_ref().map(|(key, value)| (&key[..], &value[..]))
    }
}
