//! Wakes the watches that a commit concerns, and no others.
//!
//! One task follows the history for all of them. A change outside every watched range costs one lookup, however many
//! watches are open.

use std::{
    collections::BTreeMap,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::SeqCst},
    },
};

use neap_proto::{KeyRange, Timestamp, buffer::Spans};
use parking_lot::Mutex;
use tokio::sync::Notify;

use super::{Watches, segment::Segment};
use crate::mvcc::Place;

#[derive(Default)]
pub(super) struct Dispatcher {
    registry: Mutex<Registry>,
    /// Each watch that a commit up to here concerns has been marked.
    dispatched: AtomicU64,
    first_opened: Notify,
}

#[derive(Default)]
struct Registry {
    open: BTreeMap<u64, Arc<Interest>>,
    next_id: u64,
    /// The ranges of the open watches, and of the `closed` ones since it was last built.
    union: Spans,
    closed: usize,
}

struct Interest {
    range: KeyRange,
    /// A timestamp before the first change in the range that the watch has not been told of; the maximum if none.
    mark: AtomicU64,
    wake: Notify,
}

/// One watch's place with the dispatcher, given up when dropped.
pub(super) struct Subscription {
    watches: Arc<Watches>,
    id: u64,
    interest: Arc<Interest>,
}

impl Watches {
    /// The subscription is told of every commit that is not applied yet.
    pub(super) fn subscribe(self: &Arc<Self>, range: KeyRange) -> Subscription {
        let interest =
            Arc::new(Interest { range: range.clone(), mark: u64::MAX.into(), wake: Notify::new() });
        let mut registry = self.dispatcher.registry.lock();
        registry.next_id += 1;
        let id = registry.next_id;
        registry.open.insert(id, interest.clone());
        registry.union.insert(range);
        self.dispatcher.first_opened.notify_one();
        Subscription { watches: self.clone(), id, interest }
    }

    pub async fn run(self: Arc<Self>) -> crate::Error {
        let mut next = Place::after(Timestamp::ZERO);
        loop {
            // Read before the registry, so a watch that is not in the registry yet will read this far itself.
            let applied = self.replica.store().applied();
            if self.dispatcher.registry.lock().open.is_empty() {
                (*self.segments.lock(), *self.events.lock()) = Default::default();
                self.dispatcher.first_opened.notified().await;
                // The commits since are skipped here, so each new watch is marked, and reads its share of them itself.
                next = self.dispatcher.dispatch(
                    applied,
                    None,
                    Place::after(self.replica.store().applied()),
                );
            } else if next.through() < applied {
                // After a copy of the state is installed, the history may be gone. Each watch then finds out for itself.
                let segment = self.segment(next, None).await.ok();
                let end = segment.as_ref().map_or(Place::after(applied), |segment| segment.end);
                next = self.dispatcher.dispatch(next.through(), segment.as_deref(), end);
                tokio::task::consume_budget().await;
            } else {
                self.segments.lock().expire();
                self.events.lock().expire();
                self.replica.wait_until(|replica| replica.store().applied() > applied).await;
            }
        }
    }
}

impl Dispatcher {
    /// Marks the watches that the changes between `after` and `end` concern: all of them, if `segment` is unknown.
    fn dispatch(&self, after: Timestamp, segment: Option<&Segment>, end: Place) -> Place {
        let registry = self.registry.lock();
        if segment.is_none_or(|segment| segment.keys().any(|key| registry.union.contains(key))) {
            for interest in registry.open.values() {
                if segment.is_none_or(|segment| !segment.find(&interest.range).is_empty()) {
                    interest.mark.fetch_min(after.get(), SeqCst);
                    interest.wake.notify_one();
                }
            }
        }
        self.dispatched.fetch_max(end.through().get(), SeqCst);
        end
    }
}

impl Subscription {
    /// Returns a timestamp up to which nothing in the range has changed since the last call, and whether something
    /// may have changed after it.
    pub fn take_news(&self) -> (Timestamp, bool) {
        let dispatched = self.watches.dispatcher.dispatched.load(SeqCst);
        let mark = self.interest.mark.swap(u64::MAX, SeqCst);
        (dispatched.min(mark).into(), mark != u64::MAX)
    }

    pub async fn woken(&self) {
        self.interest.wake.notified().await;
    }
}

impl Drop for Subscription {
    fn drop(&mut self) {
        let registry = &mut *self.watches.dispatcher.registry.lock();
        registry.open.remove(&self.id);
        registry.closed += 1;
        if registry.closed > registry.open.len() {
            registry.union = registry.open.values().map(|open| open.range.clone()).collect();
            registry.closed = 0;
        }
    }
}
