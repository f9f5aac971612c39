//! The default engine.
//!
//! sled's own flush does not survive a power loss on Linux: it stops short of `fsync`. And it never
//! syncs the files in `blobs`, where it puts large pages. Both are made up for here. With values in
//! [`pieces`], only long keys make such pages.

use std::{
    fs::File,
    io,
    path::{Path, PathBuf},
};

use bytes::Bytes;
use sled::IVec;

use super::{Cursor, Engine, WriteBatch, pieces};
use crate::durable;

/// sled charges pages at their size on disk, and holds several times that in memory.
const CACHE_BYTES: u64 = 48 << 20;

pub(super) struct Sled {
    db: sled::Db,
    dir: PathBuf,
    /// Whether each blob is on disk before sled's log can refer to it.
    blobs_are_synchronous: bool,
}

impl Sled {
    pub(super) fn open(dir: &Path) -> io::Result<Self> {
        let blobs = dir.join("blobs");
        durable::create_dir(&blobs)?;
        let blobs_are_synchronous = durable::make_synchronous(&blobs).is_ok();
        // sled writes a summary of its log as it opens. On a full disk the reserve makes room for that.
        if let Ok(file) = File::options().write(true).open(dir.join("db")) {
            file.set_len(file.metadata()?.len())?;
        }
        let db = sled::Config::new().path(dir).cache_capacity(CACHE_BYTES).open()?;
        Ok(Self { db, dir: dir.into(), blobs_are_synchronous })
    }
}

impl Engine for Sled {
    fn range(&self, start: &[u8], end: &[u8], reverse: bool) -> Box<dyn Cursor + '_> {
        let records = self.db.range(start..end);
        Box::new(SledCursor { tree: &self.db, records, reverse, current: None })
    }

    fn get(&self, key: &[u8]) -> io::Result<Option<Bytes>> {
        let Some(stored) = self.db.get(key)? else { return Ok(None) };
        Ok(pieces::assemble(&self.db, key, stored)?.map(Bytes::from_owner))
    }

    fn write(&self, batch: WriteBatch) -> io::Result<()> {
        let mut writes = sled::Batch::default();
        for (key, value) in batch {
            match value {
                Some(value) => pieces::insert(&mut writes, &key, &value),
                None => pieces::remove(&self.db, &mut writes, &key)?,
            }
        }
        Ok(self.db.apply_batch(writes)?)
    }

    fn reserve(&self, bytes: u64) -> io::Result<()> {
        let file = File::options().write(true).open(self.dir.join("db"))?;
        // sled fills a few segments at once, so the last of the file may have holes.
        let length = file.metadata()?.len();
        durable::reserve(&file, length.saturating_sub(bytes)..length + bytes)
    }

    fn flush(&self) -> io::Result<()> {
        self.db.flush()?;
        match self.blobs_are_synchronous {
            true => File::open(self.dir.join("db"))?.sync_all(),
            false => durable::sync_tree(&self.dir),
        }
    }
}

struct SledCursor<'a> {
    tree: &'a sled::Tree,
    records: sled::Iter,
    reverse: bool,
    current: Option<(IVec, IVec)>,
}

impl Cursor for SledCursor<'_> {
    fn advance(&mut self) -> io::Result<()> {
        self.current = None;
        while self.current.is_none() {
            let record = if self.reverse { self.records.next_back() } else { self.records.next() };
            let Some((key, stored)) = record.transpose()? else { break };
            self.current = pieces::assemble(self.tree, &key, stored)?.map(|value| (key, value));
        }
        Ok(())
    }

    fn current(&self) -> Option<(&[u8], &[u8])> {
        self.current.as_ref().map(|(key, value)| (key.as_ref(), value.as_ref()))
    }
}
