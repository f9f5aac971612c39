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

use crate::{
    budget::{Budget, Charge},
    replica::Replica,
};

pub(crate) struct Dispatcher {
    registry: Mutex<Registry>,
    /// Each watch that a commit up to here concerns has been marked.
    dispatched: AtomicU64,
    first_opened: Notify,
    count: Arc<Budget>,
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

/// One watch's place with the dispatcher, given up when dropped.
pub(crate) struct Subscription {
    dispatcher: Arc<Dispatcher>,
    id: u64,
    interest: Arc<Interest>,
    _slot: Charge,
}

impl Dispatcher {
    pub fn new() -> Self {
        Self {
            registry: Mutex::default(),
            dispatched: 0.into(),
            first_opened: Notify::new(),
            count: Budget::new("open watches", limits::OPEN_WATCHES),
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
        Ok(Subscription { dispatcher: self.clone(), id, interest, _slot })
    }

    pub async fn run(self: Arc<Self>, replica: Arc<Replica>) -> crate::Error {
        loop {
            let store = replica.store();
            let any_is_open = self.dispatch(store.applied(), |after, visit| {
                store.recently_written_keys(after, visit)
            });
            drop(store);
            if !any_is_open {
                self.first_opened.notified().await;
                continue;
            }
            let dispatched = self.dispatched.load(SeqCst);
            replica.wait_until(|replica| replica.store().applied().get() > dispatched).await;
        }
    }

    /// Marks the watches that the commits up to `applied` concern, and returns whether any watch is open. `applied`
    /// is read before the registry, so a watch that is not in that yet will read this far itself.
    ///
    /// `written_keys` visits the keys written after a timestamp. It returns false if it may have missed some.
    fn dispatch(
        &self,
        applied: Timestamp,
        written_keys: impl FnOnce(Timestamp, &mut dyn FnMut(&[u8])) -> bool,
    ) -> bool {
        let after = self.dispatched.load(SeqCst).into();
        let registry = self.registry.lock();
        let mut keys = Vec::<Bytes>::new();
        let known = registry.open.is_empty()
            || written_keys(after, &mut |key| {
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
        let dispatched = self.dispatcher.dispatched.load(SeqCst);
        (!self.interest.marked.swap(false, SeqCst)).then_some(dispatched.into())
    }

    pub async fn woken(&self) {
        self.interest.wake.notified().await;
    }
}

impl Drop for Subscription {
    fn drop(&mut self) {
        let registry = &mut *self.dispatcher.registry.lock();
        registry.open.remove(&self.id);
        registry.closed += 1;
        if registry.closed > registry.open.len() {
            registry.union = registry.open.values().map(|open| open.range.clone()).collect();
            registry.closed = 0;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_commit_marks_only_the_watches_that_it_concerns_and_a_gap_marks_all() {
        let dispatcher = Arc::new(Dispatcher::new());
        let watches =
            ["a/", "b/"].map(|prefix| dispatcher.subscribe(KeyRange::prefix(prefix)).unwrap());
        let quiet_after = |applied: u64, keys: &[&str], is_whole| {
            dispatcher.dispatch(applied.into(), |_, visit| {
                (keys.iter().for_each(|key| visit(key.as_bytes())), is_whole).1
            });
            watches.each_ref().map(|watch| watch.quiet_through().map(Timestamp::get))
        };
        assert_eq!(quiet_after(5, &["c/1", "b/1"], true), [Some(5), None]);
        assert_eq!(quiet_after(6, &["a"], true), [Some(6); 2]);
        assert_eq!(quiet_after(9, &[], false), [None; 2]);
    }
}
