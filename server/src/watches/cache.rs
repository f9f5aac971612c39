//! A bounded cache that drops its oldest entries first.
//!
//! Watchers move forward through the history, so an entry's age tells best whether it is still wanted. A cache that
//! favours entries with many hits would keep those that every watcher has passed.

use std::{
    collections::{BTreeMap, VecDeque},
    ops::Bound,
    time::Duration,
};

use tokio::time::Instant;

/// What an entry takes beyond its own bytes.
const ENTRY_BYTES: usize = 192;
const MAX_AGE: Duration = Duration::from_secs(10);

pub(super) struct Cache<K, V, const CAPACITY_BYTES: usize> {
    entries: BTreeMap<K, V>,
    /// Each entry's key, size and time of arrival, oldest first.
    arrivals: VecDeque<(K, usize, Instant)>,
    bytes: usize,
}

impl<K, V, const CAPACITY_BYTES: usize> Default for Cache<K, V, CAPACITY_BYTES> {
    fn default() -> Self {
        Self { entries: BTreeMap::new(), arrivals: VecDeque::new(), bytes: 0 }
    }
}

impl<K: Ord + Copy, V, const CAPACITY_BYTES: usize> Cache<K, V, CAPACITY_BYTES> {
    pub fn get(&self, key: &K) -> Option<&V> {
        self.entries.get(key)
    }

    pub fn at_or_before(&self, key: &K) -> Option<&V> {
        self.entries.range(..=key).next_back().map(|(_, value)| value)
    }

    pub fn key_after(&self, key: &K) -> Option<K> {
        self.entries.range((Bound::Excluded(key), Bound::Unbounded)).next().map(|(key, _)| *key)
    }

    pub fn insert(&mut self, key: K, value: V, bytes: usize) {
        self.entries.insert(key, value);
        self.arrivals.push_back((key, ENTRY_BYTES + bytes, Instant::now()));
        self.bytes += ENTRY_BYTES + bytes;
        while self.bytes > CAPACITY_BYTES {
            self.drop_oldest();
        }
    }

    /// Frees the entries that are too old to be wanted again soon.
    pub fn expire(&mut self) {
        while self.arrivals.front().is_some_and(|(.., arrived)| arrived.elapsed() > MAX_AGE) {
            self.drop_oldest();
        }
    }

    fn drop_oldest(&mut self) {
        let (key, bytes, _) = self.arrivals.pop_front().expect("the cache is not empty");
        self.entries.remove(&key);
        self.bytes -= bytes;
    }
}
