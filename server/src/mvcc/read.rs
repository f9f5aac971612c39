//! Reads at a snapshot.

use std::io;

use bytes::{Bytes, BytesMut};
use neap_proto::{
    Error, KeyRange, Result, Timestamp,
    buffer::{Detail, Page, PageQuery},
};

use super::{
    Store, Version,
    changes::Change,
    state::{Reader, State, Table},
    version::{Attributes, Stored, Value},
};
use crate::storage::btree::{self, Access, Cursor, Found, would_block};

/// A page ends, even if empty, after this many keys, so that one call does bounded work.
const PAGE_KEYS_VISITED: usize = 20_000;
/// Or after this much of keys that it does not return.
const PAGE_BYTES_PASSED: usize = 4 << 20;
/// A scan that goes through more keys than this is too long to count as one that does not block.
const QUICK_KEYS_VISITED: usize = 512;

impl Store {
    /// The version of `key` at `snapshot`, if memory can tell. It never waits for the disk.
    pub fn get_cached(&self, key: &[u8], snapshot: Timestamp) -> Result<Option<Version>> {
        // While the lock is held, and no clone, the next apply can change pages in place.
        let state = self.published.read();
        self.read(&state, snapshot, Access::Memory, |reader| {
            cached(reader.get(key, snapshot.get()))
        })
    }

    /// The version of `key` at `snapshot`.
    pub fn get(&self, key: &[u8], snapshot: Timestamp) -> Result<Version> {
        self.read(&self.state(), snapshot, Access::Disk, |reader| reader.get(key, snapshot.get()))
    }

    /// The first page of a range at `snapshot`.
    pub fn scan(&self, query: &PageQuery, snapshot: Timestamp) -> Result<Page> {
        self.scan_where(query, RevisionFilter::ALL, snapshot)
    }

    /// Likewise, with only the keys that pass `filter`. A count has them all.
    pub fn scan_where(
        &self,
        query: &PageQuery,
        filter: RevisionFilter,
        snapshot: Timestamp,
    ) -> Result<Page> {
        let scan = |reader: Reader| reader.scan(query, filter, snapshot.get());
        self.read(&self.state(), snapshot, Access::Disk, scan)
    }

    /// As [`Store::scan_where`], if the page is short and memory has it. It never waits for the disk.
    pub fn scan_cached(
        &self,
        query: &PageQuery,
        filter: RevisionFilter,
        snapshot: Timestamp,
    ) -> Result<Option<Page>> {
        let scan = |reader: Reader| cached(reader.scan(query, filter, snapshot.get()));
        self.read(&self.state(), snapshot, Access::Memory, scan)
    }

    /// Fails unless reads at `snapshot` are exact.
    pub fn check(&self, snapshot: Timestamp) -> Result<()> {
        self.read(&self.published.read(), snapshot, Access::Memory, |_| Ok(()))
    }

    /// Runs `read`, if `state` is exact at `snapshot`.
    pub(super) fn read<T>(
        &self,
        state: &State,
        snapshot: Timestamp,
        access: Access,
        read: impl FnOnce(Reader) -> io::Result<T>,
    ) -> Result<T> {
        // Another node can answer.
        let unavailable = |error| Error::unavailable(format!("the node is stopping: {error}"));
        self.check_sound().map_err(unavailable)?;
        state.check_whole()?;
        if snapshot.get() < state.meta.watermark {
            return Err(Error::below_watermark(snapshot, state.meta.watermark.into()));
        }
        if snapshot.get() > state.meta.applied {
            return Err(Error::internal(format!("snapshot {snapshot} is not applied yet")));
        }
        read(Reader { state, files: &self.files, access }).map_err(|error| {
            self.note_damage(&error);
            if self.damage().is_some() { unavailable(error) } else { Error::internal(error) }
        })
    }
}

/// `None` for a read that needs the disk.
pub(super) fn cached<T>(read: io::Result<T>) -> io::Result<Option<T>> {
    match read {
        Err(error) if error.kind() == io::ErrorKind::WouldBlock => Ok(None),
        read => read.map(Some),
    }
}

impl Reader<'_> {
    /// The entry of the newest version of `key`. A tombstone at or below the watermark may show as none.
    pub(super) fn find_newest(self, key: &[u8]) -> io::Result<Option<Found>> {
        match self.find(Table::Live, key)? {
            None => self.find(Table::Deleted, key),
            live => Ok(live),
        }
    }

    /// Has `look` look at the version of `key` at `snapshot`, which is the default if there is none.
    pub(super) fn with_version<T>(
        self,
        key: &[u8],
        snapshot: u64,
        look: impl FnOnce(Stored) -> io::Result<T>,
    ) -> io::Result<T> {
        match self.find_newest(key)? {
            Some(newest) => self.go_back(Stored::in_entry(newest.entry())?, snapshot, look),
            None => look(Stored::default()),
        }
    }

    /// Has `look` look at the version at `snapshot` in the chain that starts with `newest`.
    pub(super) fn go_back<T>(
        self,
        newest: Stored,
        snapshot: u64,
        look: impl FnOnce(Stored) -> io::Result<T>,
    ) -> io::Result<T> {
        let mut record;
        let mut version = newest;
        while version.timestamp > snapshot {
            if version.depth == 0 {
                return look(Stored::default());
            }
            record = self.files.history.record(version.link_towards(snapshot), self.access)?;
            version = Change::decode(&record)?.replaced.unwrap_or_default();
        }
        look(version)
    }

    pub(super) fn get(self, key: &[u8], snapshot: u64) -> io::Result<Version> {
        self.with_version(key, snapshot, |stored| self.load(stored))
    }

    pub(super) fn load(self, stored: Stored) -> io::Result<Version> {
        let value = self.value(stored.value, Bytes::copy_from_slice)?;
        Ok(Version { timestamp: stored.timestamp.into(), value, attributes: stored.attributes })
    }

    fn value(self, value: Value, copy: impl FnOnce(&[u8]) -> Bytes) -> io::Result<Option<Bytes>> {
        match value {
            Value::Tombstone => Ok(None),
            Value::Inline(value) => Ok(Some(copy(value))),
            Value::Block(block) => self.files.pager.value(block, self.access).map(Some),
        }
    }

    pub(super) fn scan(
        self,
        query: &PageQuery,
        filter: RevisionFilter,
        snapshot: u64,
    ) -> io::Result<Page> {
        let &PageQuery { ref range, reverse, limit, detail } = query;
        let (mut page, mut budget) = (Page::default(), Budget::new(self.access));
        if range.is_empty() {
            return Ok(page);
        }
        if detail == Detail::Count && limit == usize::MAX {
            let (totals, remaining) = self.count(range, reverse, snapshot, false, &mut budget)?;
            (page.counted, page.remaining) = (totals.keys, remaining);
            return Ok(page);
        }
        page.entries.reserve(if limit <= QUICK_KEYS_VISITED { limit } else { 0 });
        let (mut candidates, mut arena) =
            (self.candidates(range, reverse, None, snapshot)?, Arena::default());
        while let Some(newest) = candidates.current() {
            let entry = self.go_back(Stored::in_entry(newest)?, snapshot, |stored| {
                let Attributes { mod_revision, create_revision, .. } = stored.attributes;
                let value = match detail {
                    _ if !filter.passes(mod_revision, create_revision) => None,
                    Detail::Values => self.value(stored.value, |value| arena.copy(value))?,
                    Detail::Keys | Detail::Count => stored.is_present().then(Bytes::new),
                };
                Ok(value.map(|value| {
                    stored.attributes.entry(arena.copy(newest.key), value, stored.timestamp)
                }))
            })?;
            let passed_bytes = if entry.is_none() { newest.key.len() } else { 0 };
            if entry.is_some_and(|entry| page.push(entry, range, reverse, limit).is_break()) {
                break;
            }
            if budget.spend(passed_bytes)? {
                page.remaining = range.past(newest.key, reverse);
                break;
            }
            candidates.advance()?;
        }
        Ok(page)
    }
}

impl<'a> Reader<'a> {
    /// The newest versions of the keys in `range` that may have been present at `snapshot`: the live keys, and those that
    /// have been deleted since. With `written_after`, it leaves out the live keys that have not been written since then.
    pub(super) fn candidates(
        self,
        range: &'a KeyRange,
        reverse: bool,
        written_after: Option<u64>,
        snapshot: u64,
    ) -> io::Result<Candidates<'a>> {
        let cursor = |table| self.range(table, &range.start, &range.end).reverse(reverse);
        let mut live = written_after.into_iter().fold(cursor(Table::Live), Cursor::later_than);
        let mut deleted = cursor(Table::Deleted).later_than(snapshot);
        live.advance()?;
        deleted.advance()?;
        Ok(Candidates { live, deleted, reverse })
    }
}

/// Merges two tables that have no key in common.
pub(super) struct Candidates<'a> {
    live: Cursor<'a>,
    deleted: Cursor<'a>,
    reverse: bool,
}

impl Candidates<'_> {
    fn is_at_live(&self) -> bool {
        self.deleted.current().is_none_or(|deleted| {
            self.live.current().is_some_and(|live| (live.key < deleted.key) != self.reverse)
        })
    }

    pub fn current(&self) -> Option<btree::Entry<'_>> {
        if self.is_at_live() { self.live.current() } else { self.deleted.current() }
    }

    pub fn advance(&mut self) -> io::Result<()> {
        if self.is_at_live() { self.live.advance() } else { self.deleted.advance() }
    }
}

/// Bounds the work of one call.
pub(super) struct Budget {
    access: Access,
    keys: usize,
    passed_bytes: usize,
}

impl Budget {
    pub fn new(access: Access) -> Self {
        Self { access, keys: 0, passed_bytes: 0 }
    }

    /// Counts a key that has been visited, with its length if it is not returned. Returns whether the page must end.
    pub fn spend(&mut self, passed_bytes: usize) -> io::Result<bool> {
        (self.keys, self.passed_bytes) = (self.keys + 1, self.passed_bytes + passed_bytes);
        match self.access == Access::Memory && self.keys >= QUICK_KEYS_VISITED {
            true => Err(would_block()),
            false => Ok(self.is_spent()),
        }
    }

    pub fn is_spent(&self) -> bool {
        self.keys >= PAGE_KEYS_VISITED || self.passed_bytes >= PAGE_BYTES_PASSED
    }
}

/// The revisions that a key must have. Both ends of each pair are included.
#[derive(Clone, Copy, PartialEq)]
pub(crate) struct RevisionFilter {
    pub mod_revision: (u64, u64),
    pub create_revision: (u64, u64),
}

impl RevisionFilter {
    pub const ALL: Self = Self { mod_revision: (0, u64::MAX), create_revision: (0, u64::MAX) };

    pub fn passes(&self, mod_revision: u64, create_revision: u64) -> bool {
        let within = |revision, (least, most)| (least..=most).contains(&revision);
        within(mod_revision, self.mod_revision) && within(create_revision, self.create_revision)
    }
}

/// Makes many small copies with few allocations.
#[derive(Default)]
struct Arena {
    free: BytesMut,
    copied: usize,
}

impl Arena {
    fn copy(&mut self, bytes: &[u8]) -> Bytes {
        const CHUNK_BYTES: std::ops::RangeInclusive<usize> = 1 << 10..=32 << 10;
        self.copied += bytes.len();
        if self.free.capacity() < bytes.len() {
            let chunk = (4 * self.copied).clamp(*CHUNK_BYTES.start(), *CHUNK_BYTES.end());
            self.free = BytesMut::with_capacity(chunk.max(bytes.len()));
        }
        self.free.extend_from_slice(bytes);
        self.free.split().freeze()
    }
}
