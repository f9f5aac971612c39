//! Serves the watches of every way in.
//!
//! A watch is only a position in the history. It reads its next page when its connection can take one, so a slow
//! watcher queues nothing and delays no one. If the watermark passes it, it has expired.
//!
//! Watches share their work through two caches:
//! - The history is read in [segments](segment), each indexed by key. A watch finds its own changes in one by binary
//!   search, so any number of watches that are behind cost one pass.
//! - An event is read and encoded once for each [`Encoding`], and all its watchers send those same bytes.
//!
//! The [dispatcher] follows the newest segments, and wakes only the watches that they concern.

mod cache;
mod cursor;
mod dispatcher;
mod segment;
#[cfg(test)]
mod tests;
mod watch;

use std::sync::{
    Arc,
    atomic::{AtomicU64, Ordering::Relaxed},
};

use bytes::Bytes;
use neap_proto::{Error, Result, Timestamp, v1};
use parking_lot::Mutex;

use self::{cache::Cache, dispatcher::Dispatcher, segment::Segment};
pub(crate) use self::{
    cursor::{Filter, Page},
    watch::Watch,
};
use crate::{
    caller::{Account, Work},
    host::{blocking, detached},
    mvcc::{Place, Store},
    replica::Replica,
    storage::btree::Access,
};

/// A page takes no further event once it has this much. Small, because a watcher that stops reading holds a page.
const PAGE_BYTES: usize = 128 << 10;
/// A longer value is encoded on a thread that may block.
const QUICK_VALUE_BYTES: usize = 16 << 10;
/// The most events that one turn on such a thread reads.
const EVENTS_READ_TOGETHER: usize = 256;

/// How one kind of watcher is told of an event.
#[derive(Clone, Copy)]
pub(crate) struct Encoding {
    /// Watches share the events that they encode under the same name.
    pub name: &'static str,
    /// Whether an event has what its key held before.
    pub with_previous: bool,
    pub encode: fn(Timestamp, v1::Event, bool) -> Vec<u8>,
}

/// By their first place.
type Segments = Cache<Place, Arc<Segment>, { 32 << 20 }>;
/// By place and encoding. It has room for the largest commit with its previous values.
type Events = Cache<(Place, &'static str, bool), Bytes, { 64 << 20 }>;

#[derive(derive_new::new)]
pub(crate) struct Watches {
    replica: Arc<Replica>,
    #[new(default)]
    dispatcher: Dispatcher,

    #[new(default)]
    segments: Mutex<Segments>,
    #[new(default)]
    events: Mutex<Events>,
    /// Held while filling a cache from the disk, so that the watches that miss together wait for one read.
    #[new(default)]
    filling: tokio::sync::Mutex<()>,
    #[new(default)]
    versions_read: AtomicU64,
    #[new(default)]
    events_encoded: AtomicU64,
}

impl Watches {
    pub fn versions_read(&self) -> u64 {
        self.versions_read.load(Relaxed)
    }

    pub fn events_encoded(&self) -> u64 {
        self.events_encoded.load(Relaxed)
    }

    /// A segment that covers `place`, whose timestamp must be applied.
    async fn segment(
        self: &Arc<Self>,
        place: Place,
        account: Option<&Account>,
    ) -> Result<Arc<Segment>> {
        let cached = move |segments: &Segments| {
            segments.at_or_before(&place).filter(|segment| place < segment.end).cloned()
        };
        let read = move |watches: &Self, limit, access| {
            let segment = Segment::read(&watches.replica.store(), place, limit, access)?;
            watches
                .versions_read
                .fetch_add(segment.as_ref().map_or(0, Segment::len) as u64, Relaxed);
            Ok::<_, Error>(segment.map(Arc::new))
        };
        let from_memory = {
            let mut segments = self.segments.lock();
            if let Some(segment) = cached(&segments) {
                return Ok(segment);
            }
            let segment = read(self, segments.key_after(&place), Access::Memory)?;
            segment.inspect(|segment| segments.insert(place, segment.clone(), segment.bytes()))
        };
        if let Some(segment) = from_memory {
            // A long way through memory must not keep a thread that serves the network.
            if segment.is_full() {
                tokio::task::yield_now().await;
            }
            return Ok(segment);
        }
        let from_disk = move |watches: &Self| {
            let limit = watches.segments.lock().key_after(&place);
            let segment = read(watches, limit, Access::Disk)?.ok_or_else(unread)?;
            watches.segments.lock().insert(place, segment.clone(), segment.bytes());
            Ok(segment)
        };
        self.fill(account, move |watches| cached(&watches.segments.lock()), from_disk).await
    }

    /// The event of the first of `changes`, which are indexes in `segment`. A read from the disk caches the next too.
    async fn event(
        self: &Arc<Self>,
        segment: &Arc<Segment>,
        changes: &[u32],
        encoding: Encoding,
        account: &Account,
    ) -> Result<Bytes> {
        let id = move |place| (place, encoding.name, encoding.with_previous);
        let first = id(segment.place(changes[0]));
        {
            let mut events = self.events.lock();
            if let Some(event) = events.get(&first) {
                return Ok(event.clone());
            }
            let store = self.replica.store();
            if let Some(event) =
                self.encode(&store, segment, changes[0], encoding, Access::Memory)?
            {
                events.insert(first, event.clone(), event.len());
                return Ok(event);
            }
        }
        let (segment, changes) =
            (segment.clone(), changes[..changes.len().min(EVENTS_READ_TOGETHER)].to_vec());
        let from_disk = move |watches: &Self| {
            let (store, mut first, mut bytes) = (watches.replica.store(), None, 0);
            for change in changes {
                let event = watches
                    .encode(&store, &segment, change, encoding, Access::Disk)?
                    .ok_or_else(unread)?;
                watches.events.lock().insert(id(segment.place(change)), event.clone(), event.len());
                bytes += event.len();
                first.get_or_insert(event);
                if bytes >= PAGE_BYTES {
                    break;
                }
            }
            first.ok_or_else(unread)
        };
        self.fill(
            Some(account),
            move |watches| watches.events.lock().get(&first).cloned(),
            from_disk,
        )
        .await
    }

    /// Returns `None` if that would be slow, and `access` allows only memory.
    fn encode(
        &self,
        store: &Store,
        segment: &Segment,
        change: u32,
        Encoding { with_previous, encode, .. }: Encoding,
        access: Access,
    ) -> Result<Option<Bytes>> {
        let timestamp = segment.place(change).timestamp.into();
        let is_quick = |event: &v1::Event| {
            let previous = event.previous.iter().map(|previous| &previous.value);
            event.value.iter().chain(previous).all(|value| value.len() <= QUICK_VALUE_BYTES)
        };
        let event = store.event(segment.key(change), timestamp, with_previous, access)?;
        Ok(event.filter(|event| access == Access::Disk || is_quick(event)).map(|event| {
            self.events_encoded.fetch_add(1, Relaxed);
            encode(timestamp, event, with_previous).into_boxed_slice().into()
        }))
    }

    /// Waits for the turn to fill a cache, and runs `from_disk` unless another watch has filled it meanwhile.
    async fn fill<T: Send + 'static>(
        self: &Arc<Self>,
        account: Option<&Account>,
        cached: impl FnOnce(&Self) -> Option<T> + Send + 'static,
        from_disk: impl FnOnce(&Self) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let (watches, places) =
            (self.clone(), account.map(|account| account.read_places(Work::Bulk)));
        detached(async move {
            let _place = match &places {
                Some(places) => places.acquire().await.ok(),
                None => None,
            };
            let (_turn, filled) = (watches.filling.lock().await, watches.clone());
            match cached(&watches) {
                Some(found) => Ok(found),
                None => blocking(move || from_disk(&filled)).await,
            }
        })
        .await
    }
}

fn unread() -> Error {
    Error::internal("a read of the history that may wait for the disk did not")
}
