//! Wakes the watches that a commit concerns, and no others.
//!
//! One task follows the history for all of them. A change outside every watched range costs one
//! lookup, however many watches are open.

use std::{
    collections::HashMap,
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicU64, Ordering::SeqCst},
    },
};

use bytes::Bytes;
use neap_proto::{KeyRange, Result, Timestamp, buffer::Spans, limits};
use parking_lot::Mutex;
use tokio::sync::Notify;

use super::Node;
use crate::{
    budget::{Budget, Charge},
    mvcc::Store,
};

pub(super) struct Watchers {
    registry: Mutex<Registry>,
    /// Each watch that a commit up to here concerns has been marked.
    dispatched: AtomicU64,
    first_opened: Notify,
    count: Arc<Budget>,
    pub unread_bytes: Arc<Budget>,
}

#[derive(Default)]
struct Registry {
    open: HashMap<u64, Arc<Interest>>,
    next_id: u64,
    /// The ranges of the open watches, and of the `closed` ones since it was last built.
    union: Spans,
    closed: usize,
}

struct Interest {
    range: KeyRange,
    marked: AtomicBool,
    wake: Notify,
}

/// One watch's place among the watchers, given up when dropped.
pub(super) struct Subscription {
    watchers: Arc<Watchers>,
    id: u64,
    interest: Arc<Interest>,
    _slot: Charge,
}

impl Watchers {
    pub fn new() -> Self {
        Self {
            registry: Mutex::default(),
            dispatched: 0.into(),
            first_opened: Notify::new(),
            count: Budget::new("open watches", limits::OPEN_WATCHES),
            unread_bytes: Budget::new("bytes of unread watches", limits::UNREAD_WATCH_BYTES),
        }
    }

    pub fn open_count(&self) -> usize {
        self.count.used()
    }

    /// The subscription is told of every commit that is not applied yet.
    pub fn subscribe(self: &Arc<Self>, range: KeyRange) -> Result<Subscription> {
        let _slot = self.count.charge(1)?;
        let interest =
            Arc::new(Interest { range: range.clone(), marked: false.into(), wake: Notify::new() });
        let mut registry = self.registry.lock();
        registry.next_id += 1;
        let id = registry.next_id;
        registry.open.insert(id, interest.clone());
        registry.union.insert(range);
        self.first_opened.notify_one();
        Ok(Subscription { watchers: self.clone(), id, interest, _slot })
    }

    /// Returns whether any watch is open.
    fn dispatch(&self, store: &Store) -> bool {
        // Read before the registry, so that a watch that is not in it yet will read this far itself.
        let (after, applied) = (self.dispatched.load(SeqCst).into(), store.applied());
        let registry = self.registry.lock();
        let mut keys = Vec::<Bytes>::new();
        let known = registry.open.is_empty()
            || store.recently_written_keys(after, |key| {
                if registry.union.contains(key) {
                    keys.push(Bytes::copy_from_slice(key));
                }
            });
        keys.sort_unstable();
        for interest in registry.open.values().take_while(|_| !known || !keys.is_empty()) {
            let first = keys.get(keys.partition_point(|key| *key < interest.range.start));
            if !known || first.is_some_and(|key| interest.range.contains(key)) {
                interest.marked.store(true, SeqCst);
                interest.wake.notify_one();
            }
        }
        self.dispatched.fetch_max(applied.get(), SeqCst);
        !registry.open.is_empty()
    }
}

impl Subscription {
    pub fn range(&self) -> &KeyRange {
        &self.interest.range
    }

    /// A timestamp up to which nothing in the range has changed since the last call; `None` if
    /// something may have.
    pub fn quiet_through(&self) -> Option<Timestamp> {
        let dispatched = self.watchers.dispatched.load(SeqCst);
        (!self.interest.marked.swap(false, SeqCst)).then_some(dispatched.into())
    }

    pub async fn woken(&self) {
        self.interest.wake.notified().await;
    }
}

impl Drop for Subscription {
    fn drop(&mut self) {
        let registry = &mut *self.watchers.registry.lock();
        registry.open.remove(&self.id);
        registry.closed += 1;
        if registry.closed > registry.open.len() {
            registry.union = registry.open.values().map(|open| open.range.clone()).collect();
            registry.closed = 0;
        }
    }
}

impl Node {
    pub(super) async fn run_watchers(self: Arc<Self>) -> crate::Error {
        loop {
            if !self.watchers.dispatch(&self.raft.store()) {
                self.watchers.first_opened.notified().await;
                continue;
            }
            let dispatched = self.watchers.dispatched.load(SeqCst);
            self.raft.wait_until(|raft| raft.store().applied().get() > dispatched).await;
        }
    }
}
