//! What every engine must do, and an engine in memory for other modules' tests.

use std::{
    collections::BTreeMap,
    sync::atomic::{AtomicU64, Ordering::Relaxed},
};

use bytes::Bytes;
use parking_lot::Mutex;
use proptest::{collection::vec, prelude::*, sample::select};

use super::*;
use crate::arbitrary::seeded;

/// It counts its work, and can lose what it has not flushed.
#[derive(Default)]
pub(crate) struct MemoryEngine {
    pub records: Mutex<BTreeMap<u64, Bytes>>,
    /// What each record that has changed since the last flush held then.
    unflushed: Mutex<BTreeMap<u64, Option<Bytes>>>,
    pub bytes_read: AtomicU64,
    pub bytes_written: AtomicU64,
    pub writes: AtomicU64,
    pub peak_records: AtomicU64,
    /// The write or flush with this number fails, counting from 1.
    pub failing_write: AtomicU64,
}

impl MemoryEngine {
    pub fn bytes(&self) -> usize {
        self.records.lock().values().map(Bytes::len).sum()
    }

    /// Undoes the unflushed changes to the records for which `is_lost` holds.
    pub fn lose_power(&self, is_lost: impl Fn(u64) -> bool) {
        let unflushed = std::mem::take(&mut *self.unflushed.lock());
        for (id, before) in unflushed.into_iter().filter(|(id, _)| is_lost(*id)) {
            self.set(id, before);
        }
    }

    fn set(&self, id: u64, record: Option<Bytes>) -> Option<Bytes> {
        match record {
            Some(record) => self.records.lock().insert(id, record),
            None => self.records.lock().remove(&id),
        }
    }

    fn count_write(&self) -> io::Result<()> {
        match self.writes.fetch_add(1, Relaxed) + 1 == self.failing_write.load(Relaxed) {
            true => Err(io::ErrorKind::StorageFull.into()),
            false => Ok(()),
        }
    }

    fn write(&self, id: u64, record: Option<Bytes>) -> io::Result<()> {
        self.count_write()?;
        let before = self.set(id, record);
        self.peak_records.fetch_max(self.records.lock().len() as u64, Relaxed);
        self.unflushed.lock().entry(id).or_insert(before);
        Ok(())
    }
}

impl Engine for MemoryEngine {
    fn get(&self, id: u64) -> io::Result<Option<Bytes>> {
        let record = self.records.lock().get(&id).cloned();
        self.bytes_read.fetch_add(record.as_ref().map_or(0, Bytes::len) as u64, Relaxed);
        Ok(record)
    }

    fn put(&self, id: u64, record: &[u8]) -> io::Result<()> {
        assert!(record.len() <= record_bytes(id));
        self.bytes_written.fetch_add(record.len() as u64, Relaxed);
        self.write(id, Some(Bytes::copy_from_slice(record)))
    }

    fn prepare(&self, id: u64) -> io::Result<()> {
        // As harmful as it may be to a record that is in use, and leaves nothing to count.
        self.set(id, None);
        Ok(())
    }

    fn remove(&self, id: u64) -> io::Result<()> {
        self.write(id, None)
    }

    fn flush(&self) -> io::Result<()> {
        self.count_write().map(|()| self.unflushed.lock().clear())
    }

    fn reserve(&self, _: u64) -> io::Result<()> {
        Ok(())
    }
}

fn any_writes() -> impl Strategy<Value = Vec<(u64, Option<usize>)>> {
    let id = (0..40u64, any::<bool>()).prop_map(|(id, high)| if high { u64::MAX - id } else { id });
    vec((id, prop::option::of(select(vec![0, 1, 300, record_bytes(0)]))), 1..200)
}

fn matches_a_map(kind: EngineKind, writes: Vec<(u64, Option<usize>)>) -> io::Result<()> {
    let dir = tempfile::tempdir()?;
    let (engine, mut map) = (kind.open(dir.path(), 1 << 20)?, BTreeMap::new());
    for (fill, (id, length)) in (0..).zip(writes) {
        let record = length.map(|length| Bytes::from(vec![fill; length]));
        match &record {
            Some(record) => engine.put(id, record)?,
            None => engine.remove(id)?,
        }
        assert!(engine.get(id)? == record);
        map.insert(id, record);
    }
    engine.flush()?;
    for (id, record) in map {
        assert!(engine.get(id)? == record);
    }
    Ok(())
}

proptest! {
    #![proptest_config(seeded(16))]

    #[test]
    fn each_engine_matches_a_map(writes in any_writes()) {
        matches_a_map(EngineKind::Sled, writes.clone())?;
        matches_a_map(EngineKind::Fjall, writes)?;
    }
}

#[test]
fn the_longest_records_get_no_file_of_their_own_in_sled() -> io::Result<()> {
    let dir = tempfile::tempdir()?;
    let engine = EngineKind::Sled.open(dir.path(), 1 << 20)?;
    let ids = || (0..500).chain(PAGE_IDS..PAGE_IDS + 500);
    ids().try_for_each(|id| engine.put(id, &vec![7; record_bytes(id)]))?;
    ids().filter(|id| id % 3 != 0).try_for_each(|id| engine.remove(id))?;
    engine.flush()?;
    assert_eq!(std::fs::read_dir(dir.path().join("blobs"))?.count(), 0);
    Ok(())
}

#[test]
fn an_engine_that_is_in_use_is_not_taken_for_damaged() -> io::Result<()> {
    for kind in [EngineKind::Sled, EngineKind::Fjall] {
        let dir = tempfile::tempdir()?;
        let _in_use = kind.open(dir.path(), 1 << 20)?;
        assert!(
            kind.open(dir.path(), 1 << 20)
                .is_err_and(|error| !crate::storage::damage::is_damage(&error))
        );
    }
    Ok(())
}
