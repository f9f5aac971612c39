//! The one place where the state changes. It keeps the tables, the history and the counters in step, and
//! keeps all that is in memory within the cache's budget.

use std::{io, sync::Arc};

use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::{
    changes::{Change, MARK_EVERY_BYTES, Place},
    outcomes::Outcomes,
    state::{Files, Reader, State, Table},
    version::{Attributes, INLINE_BYTES, Stored, Value},
};
use crate::storage::btree::{Access, BlockRef, Editor, Entry, Habit, Space};

/// Past this, whoever appends to the history also writes it out.
const UNWRITTEN_HISTORY_BYTES: u64 = 8 << 20;
/// How much is written early at a time, when too much is dirty.
const SPILL_BYTES: usize = 128 << 10;
/// However large the cache, no more is dirty. A checkpoint has to write it all before a restart is quick again.
const DIRTY_BYTES_MAX: usize = 512 << 20;
/// The most that an epoch dirties before its scattered writes go to deltas.
const IN_PLACE_BYTES: usize = 16 << 20;

/// A version to be written.
#[derive(Clone, Default)]
pub(super) struct NewVersion {
    /// `None` for a tombstone.
    pub value: Option<bytes::Bytes>,
    /// Where `created`, `writes` or a revision is 0, it follows from the commit and the version that this replaces.
    pub attributes: Attributes,
}

pub(super) struct Writer {
    pub state: State,
    pub outcomes: Outcomes,
    /// While this is set, whatever would wait for the disk is left for a later write.
    pub is_quick: bool,
    files: Arc<Files>,
    editor: Editor,
    /// The large values that collection has given up in this epoch, and the pages that a migration has.
    freed: Vec<BlockRef>,
    /// The place of the last change, and the offset of the last mark.
    place: Place,
    marked: Option<u64>,
    cache_bytes: usize,
    /// What the pages of the checkpoint under way take.
    frozen_bytes: usize,
    /// What the pager was last told that it may cache.
    clean_bytes: usize,
    /// Where the next spill begins.
    hand: (usize, Vec<u8>),
    skips: Vec<u8>,
    encoded: Vec<u8>,
}

impl Writer {
    pub fn new(files: Arc<Files>, state: State, cache_bytes: u64) -> Self {
        Self {
            state,
            outcomes: Outcomes::default(),
            is_quick: false,
            editor: Editor::new(files.pager.clone(), habit(cache_bytes as usize)),
            files,
            freed: Vec::new(),
            place: Place::default(),
            marked: None,
            cache_bytes: cache_bytes as usize,
            frozen_bytes: 0,
            clean_bytes: cache_bytes as usize,
            hand: Default::default(),
            skips: Vec::new(),
            encoded: Vec::new(),
        }
    }

    pub fn files(&self) -> &Files {
        &self.files
    }

    pub fn reader(&self, access: Access) -> Reader<'_> {
        Reader { state: &self.state, files: &self.files, access }
    }

    pub fn to_state(&self) -> State {
        let dirty_bytes = self.editor.dirty_bytes() as u64;
        State {
            values: self.files.pager.allocated(Space::Values),
            dirty_bytes,
            held_bytes: dirty_bytes + self.frozen_bytes as u64,
            dirty_limit: self.dirty_limit() as u64,
            ..self.state.clone()
        }
    }

    pub fn insert(&mut self, table: Table, entry: Entry) -> io::Result<()> {
        self.editor.insert(&mut self.state.tables[table as usize], entry, table.weigh())?;
        self.tidy()
    }

    pub fn remove(&mut self, table: Table, key: &[u8]) -> io::Result<()> {
        self.editor.remove(&mut self.state.tables[table as usize], key, table.weigh())?;
        self.tidy()
    }

    /// Gives up a block that no allowed read can reach.
    pub fn free(&mut self, value: BlockRef) {
        self.files.pager.forget(value.id);
        self.freed.push(value);
    }

    /// Writes the newest version of `key`, and moves the one that it replaces to the history.
    pub fn write(&mut self, key: &[u8], timestamp: u64, new: &NewVersion) -> io::Result<()> {
        let (link, watermark) = (self.state.history.end, self.state.meta.watermark);
        let found = self.reader(Access::Disk).find_newest(key)?;
        let newest = found.as_ref().map(|found| Stored::in_entry(found.entry())).transpose()?;
        let live = newest.filter(Stored::is_present);
        let replaced = live.or(newest.filter(|tombstone| tombstone.timestamp > watermark));
        let change = Change { timestamp, key, deleted: new.value.is_none(), replaced };
        self.state.history.end = self.files.history.append(|out| change.encode(out));

        let attributes = match (&new.value, live) {
            (None, None) if self.state.meta.revisions.is_some() => Attributes::default(),
            (None, _) => {
                Attributes { mod_revision: self.revise(timestamp)?, ..Attributes::default() }
            }
            (Some(_), live) => {
                self.complete(new.attributes, live.map(|live| live.attributes), timestamp)?
            }
        };
        self.skips.clear();
        if let Some(replaced) = &replaced {
            replaced.next_skips(timestamp, link, watermark, &mut self.skips);
        }
        let depth = replaced.map_or(0, |replaced| replaced.depth + 1);
        let numbers = [timestamp, live.map_or(0, |live| live.timestamp), attributes.expires_at];
        let old = live.map(|live| live.attributes).unwrap_or_default();
        self.add_to_digest(&[key, new.value.as_deref().unwrap_or(b"deleted")], &numbers);

        let (was_live, was_deleted) = (live.is_some(), live.is_none() && newest.is_some());
        // Else its page would be shared, and so be copied.
        drop(found);
        if was_live && new.value.is_none() {
            self.remove(Table::Live, key)?;
        } else if was_deleted && new.value.is_some() {
            self.remove(Table::Deleted, key)?;
        }
        if old.expires_at != 0 {
            self.remove(Table::Expiries, &expiry_key(old.expires_at, key))?;
        }
        if old.lease != attributes.lease {
            self.move_between_leases(key, old.lease, attributes.lease)?;
        }
        self.state.meta.keys -= u64::from(was_live);
        self.file(key, new, Stored { timestamp, attributes, link, depth, ..Stored::default() })?;
        self.mark(timestamp, link)
    }

    /// Fills in the attributes that a put leaves at 0. `before` is of the value that it replaces.
    fn complete(
        &mut self,
        given: Attributes,
        before: Option<Attributes>,
        timestamp: u64,
    ) -> io::Result<Attributes> {
        let revision = self.revise(timestamp)?;
        // Under protocol 1, each write counts as its key's creation.
        let (given, before) = match self.state.meta.protocol >= super::PROTOCOL_2 {
            true => (given, before),
            false => (Attributes { created: 0, writes: 0, create_revision: 0, ..given }, None),
        };
        let or = |given: u64, otherwise: u64| if given == 0 { otherwise } else { given };
        Ok(Attributes {
            created: or(given.created, before.map_or(timestamp, |before| before.created)),
            writes: or(given.writes, before.map_or(1, |before| before.writes.saturating_add(1))),
            mod_revision: or(given.mod_revision, revision),
            create_revision: or(
                given.create_revision,
                before.map_or(revision, |before| before.create_revision),
            ),
            ..given
        })
    }

    /// Adds the first version of a key, which is at or below the watermark and so needs no change.
    pub fn write_base(&mut self, key: &[u8], timestamp: u64, new: &NewVersion) -> io::Result<()> {
        self.skips.clear();
        let attributes = self.complete(new.attributes, None, timestamp)?;
        self.file(key, new, Stored { timestamp, attributes, ..Stored::default() })
    }

    /// Puts `version` in its tables, with the value of `new` and with `self.skips`.
    fn file(&mut self, key: &[u8], new: &NewVersion, version: Stored) -> io::Result<()> {
        let (table, value) = match new.value.as_deref() {
            None => (Table::Deleted, Value::Tombstone),
            Some(value) if value.len() <= INLINE_BYTES => (Table::Live, Value::Inline(value)),
            Some(value) => (Table::Live, Value::Block(self.files.pager.write_value(value)?)),
        };
        let meta = &mut self.state.meta;
        meta.keys += u64::from(table == Table::Live);
        meta.versions_written += 1;
        meta.bytes_written += (key.len() + value.len().unwrap_or(0)) as u64;

        self.encoded.clear();
        Stored { value, skips: &self.skips, ..version }.encode(&mut self.encoded);
        let entry = Entry { key, stamp: version.timestamp, value: &self.encoded };
        self.editor.insert(&mut self.state.tables[table as usize], entry, table.weigh())?;
        match version.attributes.expires_at {
            0 => self.tidy(),
            at => self
                .insert(Table::Expiries, Entry { key: &expiry_key(at, key), stamp: 0, value: &[] }),
        }
    }

    /// Counts the change at `offset`, and marks it if the last mark is far enough behind.
    fn mark(&mut self, timestamp: u64, offset: u64) -> io::Result<()> {
        self.place = self.place.next(timestamp);
        if self.marked.is_some_and(|marked| offset - marked < MARK_EVERY_BYTES) {
            return Ok(());
        }
        self.marked = Some(offset);
        self.insert(Table::Marks, Entry { key: &self.place.key(), stamp: offset, value: &[] })?;
        self.bound_journals()
    }

    /// Adds what every replica must have done alike.
    pub fn add_to_digest(&mut self, parts: &[&[u8]], numbers: &[u64]) {
        let Some(digest) = &mut self.state.meta.digest else { return };
        for part in parts {
            digest.hash = xxh3_64_with_seed(part, digest.hash);
        }
        for number in numbers {
            digest.hash = xxh3_64_with_seed(&number.to_le_bytes(), digest.hash);
        }
    }

    /// Whether so many short versions could be written without a wait for the disk.
    pub fn has_room_for(&self, versions: usize) -> bool {
        /// About what a write dirties once deltas are in use.
        const DIRTIED_BYTES: usize = 4 << 10;
        self.editor.dirty_bytes() + versions * DIRTIED_BYTES < self.dirty_limit()
            && !self.editor.has_due()
            && self.unwritten_journal_bytes() < UNWRITTEN_HISTORY_BYTES / 2
    }

    /// Whether memory has the pages that adding `key` to `table` would change.
    pub fn can_add_at_once(&self, table: Table, key: &[u8]) -> bool {
        self.editor.can_write_at_once(&self.state.tables[table as usize], key)
    }

    fn unwritten_journal_bytes(&self) -> u64 {
        self.files.history.unwritten_bytes() + self.files.outcomes.unwritten_bytes()
    }

    pub fn bound_journals(&self) -> io::Result<()> {
        match self.unwritten_journal_bytes() > UNWRITTEN_HISTORY_BYTES {
            true => self.files.write_journals(),
            false => Ok(()),
        }
    }

    /// The share of the cache that may be dirty. As much again may be frozen.
    fn dirty_limit(&self) -> usize {
        (self.cache_bytes / 8 * 3).min(DIRTY_BYTES_MAX)
    }

    pub fn set_cache_bytes(&mut self, bytes: u64) {
        (self.cache_bytes, self.editor.habit) = (bytes as usize, habit(bytes as usize));
        self.share_cache();
    }

    /// Follows each change to a table.
    pub fn tidy(&mut self) -> io::Result<()> {
        if !self.is_quick {
            self.editor.compact_due(&mut self.state.tables, Table::weigh_at)?;
            if self.editor.dirty_bytes() > self.dirty_limit() {
                self.spill()?;
            }
        }
        self.share_cache();
        Ok(())
    }

    /// Writes some pages early. That is the backpressure on a writer that outruns the checkpoints. It goes round the
    /// tables, so each page has had a whole round to gather writes.
    fn spill(&mut self) -> io::Result<()> {
        let keep_bytes = self.dirty_limit().saturating_sub(SPILL_BYTES);
        for _ in 0..=Table::ALL.len() {
            let (table, key) = &self.hand;
            self.hand = match self.editor.spill(&mut self.state.tables[*table], key, keep_bytes)? {
                Some(next) => (*table, next),
                None => ((table + 1) % Table::ALL.len(), Vec::new()),
            };
            if self.editor.dirty_bytes() <= keep_bytes {
                break;
            }
        }
        Ok(())
    }

    /// Leaves the pager what the dirty and frozen pages do not take.
    fn share_cache(&mut self) {
        let held = self.editor.dirty_bytes() + self.frozen_bytes;
        let clean_bytes = self.cache_bytes.saturating_sub(held).max(self.cache_bytes / 8);
        if clean_bytes.abs_diff(self.clean_bytes) > self.cache_bytes / 32 {
            self.clean_bytes = clean_bytes;
            self.files.pager.set_cache_bytes(clean_bytes as u64);
        }
    }

    /// Begins a checkpoint. Returns the blocks that the state has stopped using since the last one began.
    pub fn freeze(&mut self) -> Vec<BlockRef> {
        self.frozen_bytes += self.editor.dirty_bytes();
        let mut garbage = self.editor.freeze();
        garbage.append(&mut self.freed);
        garbage
    }

    /// Gives the pager the frozen pages' share of the cache, now that they are written and can move there.
    pub fn make_room_for_frozen(&mut self) {
        self.frozen_bytes = 0;
        self.share_cache();
    }

    /// Ends a checkpoint: the state lets go of the frozen pages.
    pub fn thaw(&mut self) -> io::Result<()> {
        self.editor.release_replaced();
        self.state.tables.iter_mut().try_for_each(|table| self.editor.release_written(table))
    }
}

fn habit(cache_bytes: usize) -> Habit {
    Habit::InPlaceUpTo(IN_PLACE_BYTES.min(cache_bytes / 16))
}

pub(super) fn expiry_key(expires_at: u64, key: &[u8]) -> Vec<u8> {
    [&expires_at.to_be_bytes(), key].concat()
}
