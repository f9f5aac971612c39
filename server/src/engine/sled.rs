//! The default engine.

use std::{io, path::Path};

use bytes::Bytes;
use sled::IVec;

use super::{Cursor, Engine, WriteBatch};

/// sled charges pages at their size on disk, and holds several times that in memory.
const CACHE_BYTES: u64 = 64 << 20;

pub(super) struct Sled(sled::Db);

impl Sled {
    pub(super) fn open(dir: &Path) -> io::Result<Self> {
        Ok(Self(sled::Config::new().path(dir).cache_capacity(CACHE_BYTES).open()?))
    }
}

impl Engine for Sled {
    fn range(&self, start: &[u8], end: &[u8], reverse: bool) -> Box<dyn Cursor + '_> {
        Box::new(SledCursor { records: self.0.range(start..end), reverse, current: None })
    }

    fn get(&self, key: &[u8]) -> io::Result<Option<Bytes>> {
        Ok(self.0.get(key)?.map(Bytes::from_owner))
    }

    fn write(&self, batch: WriteBatch) -> io::Result<()> {
        let mut writes = sled::Batch::default();
        for (key, value) in batch {
            match value {
                Some(value) => writes.insert(key.as_slice(), value.as_ref()),
                None => writes.remove(key.as_slice()),
            }
        }
        Ok(self.0.apply_batch(writes)?)
    }

    fn flush(&self) -> io::Result<()> {
        self.0.flush()?;
        Ok(())
    }
}

struct SledCursor {
    records: sled::Iter,
    reverse: bool,
    current: Option<(IVec, IVec)>,
}

impl Cursor for SledCursor {
    fn next(&mut self) -> io::Result<Option<(&[u8], &[u8])>> {
        let record = if self.reverse { self.records.next_back() } else { self.records.next() };
        self.current = record.transpose()?;
        Ok(self.current.as_ref().map(|(key, value)| (key.as_ref(), value.as_ref())))
    }
}
