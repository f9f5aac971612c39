//! What is held in memory between an apply and the engine.

use std::{
    io,
    sync::atomic::{AtomicUsize, Ordering},
};

use super::*;
use crate::engine::{Cursor, Engine, WriteBatch};

/// Every other write fails.
struct Failing(Arc<dyn Engine>, AtomicUsize);

impl Engine for Failing {
    fn range(&self, start: &[u8], end: &[u8], reverse: bool) -> Box<dyn Cursor + '_> {
        self.0.range(start, end, reverse)
    }

    fn get(&self, key: &[u8]) -> io::Result<Option<Bytes>> {
        self.0.get(key)
    }

    fn write(&self, batch: WriteBatch) -> io::Result<()> {
        match self.1.fetch_add(1, Ordering::Relaxed) % 2 {
            0 => Err(io::Error::other("planted")),
            _ => self.0.write(batch),
        }
    }

    fn flush(&self) -> io::Result<()> {
        self.0.flush()
    }

    fn reserve(&self, bytes: u64) -> io::Result<()> {
        self.0.reserve(bytes)
    }
}

#[test]
fn a_write_that_the_engine_failed_is_made_again() {
    let mut bench = Bench::new(EngineKind::Sled, Timestamp::ZERO);
    let engine = Failing(bench.store.records.engine.clone(), 0.into());
    bench.store = Arc::new(Store::open(Arc::new(engine)).unwrap());
    let keys = || (0..1000).map(|n| Bytes::from(n.to_string()));
    bench.write(keys().map(|key| put(key, "value")).collect()).unwrap();
    while bench.store.write_all().is_err() {}
    assert_eq!(bench.versions().len(), 1000);

    bench.advance_watermark(bench.write(keys().map(Mutation::delete).collect()).unwrap());
    while bench.store.write_all().is_err() {}
    while bench.store.collect_step().unwrap_or(true) {}
    assert_eq!(bench.versions(), []);
}

/// Else the cache would keep the replaced value alive, and not count it.
#[test]
fn a_cached_key_lies_beside_its_own_value() {
    let bench = Bench::new(EngineKind::Sled, Timestamp::ZERO);
    let write = |bytes| commit(RequestId::new(bench.now), vec![put("key", vec![0; bytes])], None);
    bench.apply(vec![write(1 << 20), write(1)]);
    let (key, version) = bench.store.newest.remove(&b"key"[..]).unwrap();
    assert!(version.value.unwrap().as_ptr().addr().abs_diff(key.as_ptr().addr()) < 32);
}
