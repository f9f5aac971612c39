//! fjall, a log-structured merge tree. Records go to its blob files, which compaction need not rewrite.

use std::{
    fs::{self, File},
    io,
    path::{Path, PathBuf},
};

use bytes::Bytes;
use fjall::{
    CompressionType, Database, Keyspace, KeyspaceCreateOptions, KvSeparationOptions, PersistMode,
    config::{FilterPolicy, PartitioningPolicy, PinningPolicy},
};

use super::Engine;
use crate::{
    host::{self, File as _},
    storage::damage::{damaged, unreadable},
};

/// Up to four more may be waiting for the disk.
const MEMTABLE_BYTES: u64 = 8 << 20;
const BLOB_FILE_BYTES: u64 = 8 << 20;
/// The least that fjall allows.
pub(super) const JOURNAL_BYTES: u64 = 64 << 20;

pub(super) struct Fjall {
    records: Keyspace,
    db: Database,
    dir: PathBuf,
    /// The newest journal, and how much of it was written when last looked at.
    journal: parking_lot::Mutex<(u64, u64)>,
}

pub(super) fn failure(error: fjall::Error) -> io::Error {
    match error {
        fjall::Error::Io(error) | fjall::Error::Storage(fjall::LsmError::Io(error)) => error,
        fjall::Error::Locked => io::Error::new(io::ErrorKind::WouldBlock, error),
        fjall::Error::Poisoned => io::Error::other("fjall has stopped after a failed write"),
        other => damaged(other),
    }
}

pub(super) fn open_keyspace(
    dir: &Path,
    cache_bytes: u64,
    options: KeyspaceCreateOptions,
) -> io::Result<(Database, Keyspace)> {
    let open = || {
        let db = Database::builder(dir)
            .cache_size(cache_bytes)
            .manual_journal_persist(true)
            .journal_compression(CompressionType::None)
            .max_journaling_size(JOURNAL_BYTES)
            .open()?;
        // Whole indexes and filters in memory would grow with the data.
        let options = options
            .manual_journal_persist(true)
            .max_memtable_size(MEMTABLE_BYTES)
            .filter_policy(FilterPolicy::disabled())
            .index_block_partitioning_policy(PartitioningPolicy::all(true))
            .index_block_pinning_policy(PinningPolicy::all(true));
        let records = db.keyspace("records", || options)?;
        Ok((db, records))
    };
    open().map_err(failure).map_err(unreadable)
}

impl Fjall {
    pub(super) fn open(dir: &Path, cache_bytes: u64) -> io::Result<Self> {
        let blobs = KvSeparationOptions::default()
            .separation_threshold(256)
            .file_target_size(BLOB_FILE_BYTES)
            .staleness_threshold(0.5)
            .age_cutoff(1.0);
        let options = KeyspaceCreateOptions::default().with_kv_separation(Some(blobs));
        let (db, records) = open_keyspace(dir, cache_bytes, options)?;
        Ok(Self { records, db, dir: dir.into(), journal: Default::default() })
    }
}

impl Engine for Fjall {
    fn get(&self, id: u64) -> io::Result<Option<Bytes>> {
        Ok(self.records.get(id.to_be_bytes()).map_err(failure)?.map(Bytes::from_owner))
    }

    fn put(&self, id: u64, record: &[u8]) -> io::Result<()> {
        self.records.insert(id.to_be_bytes(), record).map_err(failure)
    }

    fn remove(&self, id: u64) -> io::Result<()> {
        self.records.remove(id.to_be_bytes()).map_err(failure)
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
        let written = host::next_hole(
            &journal,
            if known.0 == number { known.1.saturating_sub(1) } else { 0 },
        )?;
        *known = (number, written);
        journal.reserve(written..written + bytes)
    }
}
