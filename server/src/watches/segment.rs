//! A stretch of the history, with an index by key. It has the changes' keys, and not their values.

use neap_proto::{KeyRange, Result};

use crate::{
    mvcc::{ChangeKind, Place, Store},
    storage::btree::Access,
};

/// Small enough to read and sort on a thread that must not block.
const CHANGES: usize = 2048;
const KEY_BYTES: usize = 256 << 10;

pub(super) struct Segment {
    /// The first place that it does not cover. That may lie inside a commit.
    pub end: Place,
    /// In the history's order.
    changes: Vec<Change>,
    /// All their keys, end to end.
    keys: Vec<u8>,
    /// Indexes in `changes`, in key order.
    by_key: Vec<u32>,
}

struct Change {
    place: Place,
    key_end: u32,
    kind: ChangeKind,
}

impl Segment {
    /// Reads from `start` until the segment is full, or meets `limit` or the end of the history. Returns `None` if it
    /// needs the disk and `access` forbids that.
    pub fn read(
        store: &Store,
        start: Place,
        limit: Option<Place>,
        access: Access,
    ) -> Result<Option<Self>> {
        let mut segment =
            Self { end: start, changes: Vec::new(), keys: Vec::new(), by_key: Vec::new() };
        let end = store.changes(start, access, |place, key, kind| {
            let takes = !segment.is_full() && limit.is_none_or(|limit| place < limit);
            if takes {
                segment.keys.extend_from_slice(key);
                segment.changes.push(Change { place, key_end: segment.keys.len() as u32, kind });
            }
            takes
        })?;
        Ok(end.map(|end| {
            let mut by_key = Vec::from_iter(0..segment.len() as u32);
            by_key.sort_unstable_by_key(|&change| segment.key(change));
            Self { end: limit.map_or(end, |limit| end.min(limit)), by_key, ..segment }
        }))
    }

    pub fn len(&self) -> usize {
        self.changes.len()
    }

    pub fn is_full(&self) -> bool {
        self.len() >= CHANGES || self.keys.len() >= KEY_BYTES
    }

    pub fn bytes(&self) -> usize {
        self.keys.capacity() + self.changes.capacity() * (size_of::<Change>() + size_of::<u32>())
    }

    pub fn place(&self, change: u32) -> Place {
        self.changes[change as usize].place
    }

    pub fn kind(&self, change: u32) -> ChangeKind {
        self.changes[change as usize].kind
    }

    pub fn key(&self, change: u32) -> &[u8] {
        let end_of = |change: u32| self.changes[change as usize].key_end as usize;
        &self.keys[change.checked_sub(1).map_or(0, end_of)..end_of(change)]
    }

    pub fn keys(&self) -> impl Iterator<Item = &[u8]> {
        self.by_key.iter().map(|&change| self.key(change))
    }

    /// The changes of the keys in `range`, in key order.
    pub fn find(&self, range: &KeyRange) -> &[u32] {
        let rest =
            &self.by_key[self.by_key.partition_point(|&change| *self.key(change) < *range.start)..];
        &rest[..rest.partition_point(|&change| range.ends_after(self.key(change)))]
    }
}
