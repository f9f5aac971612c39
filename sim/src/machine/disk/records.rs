//! An engine's records. It keeps no more than an engine must: after a crash each record is as it was at any one
//! moment since the last flush.

use std::collections::BTreeMap;

use bytes::Bytes;
use rand::seq::{IndexedRandom, IteratorRandom};

#[derive(Default)]
pub(super) struct Records {
    current: BTreeMap<u64, Bytes>,
    durable: BTreeMap<u64, Bytes>,
    unflushed: Vec<(u64, Option<Bytes>)>,
    pub bytes: u64,
}

fn set(records: &mut BTreeMap<u64, Bytes>, id: u64, record: Option<Bytes>) -> Option<Bytes> {
    match record {
        Some(record) => records.insert(id, record),
        None => records.remove(&id),
    }
}

impl Records {
    pub fn get(&self, id: u64) -> Option<Bytes> {
        self.current.get(&id).cloned()
    }

    pub fn count(&self) -> usize {
        self.current.len()
    }

    pub fn set(&mut self, id: u64, record: Option<Bytes>) {
        let size = |record: &Option<Bytes>| record.as_ref().map_or(0, |record| record.len() as u64);
        self.bytes += size(&record);
        self.bytes -= size(&set(&mut self.current, id, record.clone()));
        self.unflushed.push((id, record));
    }

    pub fn flush(&mut self) {
        self.flush_each_with(1.0);
    }

    /// What it misses can still be read, but no later flush writes it.
    pub fn flush_partly(&mut self) {
        self.flush_each_with(
            *[0.0, 0.5, 0.95, 1.0].choose(&mut rand::rng()).expect("there are four"),
        );
    }

    fn flush_each_with(&mut self, odds: f64) {
        for (id, record) in self.unflushed.drain(..).filter(|_| rand::random_bool(odds)) {
            set(&mut self.durable, id, record);
        }
    }

    pub fn crash(&mut self) {
        self.flush_partly();
        self.current = self.durable.clone();
        self.bytes = self.current.values().map(|record| record.len() as u64).sum();
    }

    /// Flips a bit in a record, or loses it. Returns its id.
    pub fn damage(&mut self) -> Option<u64> {
        let (&id, record) =
            self.current.iter().filter(|(_, record)| !record.is_empty()).choose(&mut rand::rng())?;
        let mut flipped = record.to_vec();
        flipped[rand::random_range(..record.len())] ^= 1 << rand::random_range(0..8);
        let damaged = rand::random_ratio(3, 4).then(|| Bytes::from(flipped));
        set(&mut self.durable, id, damaged.clone());
        self.set(id, damaged);
        Some(id)
    }
}
