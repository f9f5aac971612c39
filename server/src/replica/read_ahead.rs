//! Reads the pages that an entry will need while the entry is being replicated, side by side, so that its apply finds
//! them in the cache. That costs a search for each key, so it is done only while the cache often misses.

use std::{collections::VecDeque, sync::Arc};

use bytes::Bytes;
use futures::future::join_all;
use parking_lot::Mutex;
use prost::Message;
use tokio::task::JoinHandle;

use super::Replica;
use crate::{host::blocking, ids::LogIndex, mvcc::Store, pb};

/// The pages of later entries might leave the cache again before their turn.
const ENTRIES_AHEAD: usize = 4;
/// A longer entry takes too long to decode on a thread that serves the network.
const ENTRY_BYTES: usize = 1 << 20;
/// The cache counts as cold while it misses once for this many bytes of entries.
const BYTES_PER_MISS: f64 = 4096.0;
/// How much of the counts of misses and bytes is left after each entry.
const DECAY: f64 = 0.875;
const THREADS: usize = 8;
/// Waking a thread for fewer keys would cost more than it saves.
const KEYS_PER_THREAD: usize = 32;

#[derive(Default)]
pub(super) struct ReadAhead {
    under_way: Mutex<VecDeque<(LogIndex, JoinHandle<()>)>>,
    recent: Mutex<Recent>,
}

#[derive(Default)]
struct Recent {
    /// The store's count, at the last entry.
    all_misses: u64,
    misses: f64,
    bytes: f64,
}

impl ReadAhead {
    /// Counts an entry of this size.
    fn is_cold(&self, store: &Store, bytes: usize) -> bool {
        let (mut recent, (_, all_misses)) = (self.recent.lock(), store.cache_hits_and_misses());
        let misses = DECAY * recent.misses + all_misses.saturating_sub(recent.all_misses) as f64;
        *recent = Recent { all_misses, misses, bytes: DECAY * recent.bytes + bytes as f64 };
        recent.misses * BYTES_PER_MISS > recent.bytes
    }
}

async fn read(store: Arc<Store>, batches: &[pb::Batch]) {
    let mut keys: Vec<_> =
        batches.iter().flat_map(pb::Batch::keys).take(store.read_ahead_limit()).cloned().collect();
    keys.sort_unstable();
    keys.dedup();
    let read = |keys: &[Bytes]| {
        let (store, keys) = (store.clone(), keys.to_vec());
        blocking(move || store.read_ahead(&keys))
    };
    join_all(keys.chunks(keys.len().div_ceil(THREADS).max(KEYS_PER_THREAD)).map(read)).await;
}

impl Replica {
    /// Begins to read for the encoded batch that the log has just been given at `index`.
    pub fn read_ahead(&self, index: LogIndex, batch: &Bytes) {
        let (store, mut under_way) = (self.store(), self.read_ahead.under_way.lock());
        if self.read_ahead.is_cold(&store, batch.len())
            && under_way.len() < ENTRIES_AHEAD
            && batch.len() <= ENTRY_BYTES
        {
            let batch = batch.clone();
            let task =
                async move { read(store, &[pb::Batch::decode(batch).unwrap_or_default()]).await };
            under_way.push_back((index, tokio::spawn(task)));
        }
    }

    /// Waits for what is being read for the entries up to `last`. Returns whether that one was among them.
    pub(super) async fn await_read_ahead(&self, last: Option<LogIndex>) -> bool {
        let next =
            || self.read_ahead.under_way.lock().pop_front_if(|(index, _)| Some(*index) <= last);
        let mut was_read = false;
        while let Some((index, task)) = next() {
            let store = self.store();
            let _watched = store.applying.watch();
            task.await.ok();
            was_read = Some(index) == last;
        }
        was_read
    }

    /// Reads for batches that were not read ahead, as those of a replay are not.
    pub(super) async fn read_now(&self, batches: &[pb::Batch]) {
        let (store, bytes) = (self.store(), batches.iter().map(Message::encoded_len).sum());
        if bytes <= 2 * ENTRY_BYTES && self.read_ahead.is_cold(&store, bytes) {
            read(store, batches).await;
        }
    }
}
