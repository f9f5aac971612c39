//! The transaction buffer: what a transaction has read and what it will write.
//!
//! Client-held and server-held transactions both use it. It does no I/O. The holder asks it first
//! ([`TxnBuffer::own_write`]), reads from the cluster what it cannot answer, and tells it what was
//! read ([`TxnBuffer::note_key`], [`TxnBuffer::note_span`]). What was read goes through
//! [`TxnBuffer::with_updates`] or [`TxnBuffer::merge`].
//!
//! Invariant: a point write is newer than every range delete around it, because a range delete
//! drops the point writes inside it. So a commit sends the range deletes first. The keys of appends are not known
//! yet, so a range delete that follows an append is also sent again after it.

mod page;
mod spans;
#[cfg(test)]
mod tests;

use std::collections::BTreeMap;

use bytes::Bytes;

pub use self::{
    page::{Detail, Page, PageQuery},
    spans::Spans,
};
use crate::{
    Isolation, KeyRange, Result, Timestamp, check,
    counter::{self, Update},
    limits,
    v1::{
        Entry, Lookup, Mutation, ReadSet,
        mutation::{Kind, Put},
    },
};

/// Whether a read joins the transaction's read set.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Reading {
    Depend,
    Peek,
}

impl Reading {
    pub fn peek_if(peek: bool) -> Self {
        if peek { Self::Peek } else { Self::Depend }
    }
}

#[derive(Clone, Debug)]
enum Write {
    Put(Put),
    Delete,
    /// To apply in order to whatever the key holds at the commit.
    Updates(Vec<Update>),
}

impl Write {
    fn size(&self, key: &[u8]) -> Size {
        let (writes, value_bytes) = match self {
            Self::Put(put) => (1, put.value.len()),
            Self::Delete => (1, 0),
            Self::Updates(updates) => (updates.len(), counter::BYTES),
        };
        Size { writes, bytes: writes * (key.len() + value_bytes) }
    }
}

/// What some writes count for against the limits of a transaction.
#[derive(Clone, Copy, Debug, Default)]
struct Size {
    writes: usize,
    bytes: usize,
}

impl Size {
    fn plus(self, other: Self) -> Self {
        Self { writes: self.writes + other.writes, bytes: self.bytes + other.bytes }
    }

    fn minus(self, other: Self) -> Self {
        Self { writes: self.writes - other.writes, bytes: self.bytes - other.bytes }
    }

    fn check(self) -> Result<()> {
        check::transaction(self.writes, self.bytes)
    }
}

/// The value of `key` after `updates`, which are not empty.
fn updated(key: &[u8], stored: Option<Bytes>, updates: &[Update]) -> Result<Option<Bytes>> {
    updates.iter().try_fold(stored, |value, update| update.apply(key, value.as_deref()).map(Some))
}

#[derive(Clone, Debug, Default)]
pub struct TxnBuffer {
    isolation: Isolation,
    writes: BTreeMap<Bytes, Write>,
    /// The appends and acks, and the range deletes that came after the first of them, in order.
    keyless: Vec<Mutation>,
    /// Of `writes` and `keyless`.
    size: Size,
    deleted: Spans,
    reads: Spans,
    has_read: bool,
}

impl TxnBuffer {
    pub fn new(isolation: Isolation) -> Self {
        Self { isolation, ..Self::default() }
    }

    pub fn isolation(&self) -> Isolation {
        self.isolation
    }

    /// How many writes the commit would carry.
    pub fn pending_writes(&self) -> usize {
        self.with_deleted(self.size).writes
    }

    fn with_deleted(&self, size: Size) -> Size {
        size.plus(Size { writes: self.deleted.len(), bytes: self.deleted.bytes() })
    }

    /// The keys that it writes one by one.
    pub fn written_keys(&self) -> impl Iterator<Item = &Bytes> {
        self.writes.keys()
    }

    /// Roughly the memory that the buffer holds.
    pub fn memory_bytes(&self) -> usize {
        const ITEM_BYTES: usize = 192;
        let items = self.pending_writes() + self.reads.len();
        self.with_deleted(self.size).bytes + self.reads.bytes() + items * ITEM_BYTES
    }

    /// Buffers one mutation. On an error the buffer is unchanged.
    pub fn write(&mut self, mutation: Mutation) -> Result<()> {
        let own = Size { writes: 1, bytes: check::mutation(&mutation)? };
        if let Some((key, update)) = Update::of(&mutation) {
            return self.update(key, update);
        }
        match mutation.kind {
            Some(Kind::Put(put)) => self.set(put.key.clone(), Write::Put(put)),
            Some(Kind::Delete(key)) => self.set(key, Write::Delete),
            Some(Kind::DeleteRange(range)) => self.delete_range(range, own),
            _ => self.resize(self.size.plus(own)).map(|()| self.keyless.push(mutation)),
        }
    }

    fn resize(&mut self, size: Size) -> Result<()> {
        self.with_deleted(size).check().map(|()| self.size = size)
    }

    fn set(&mut self, key: Bytes, write: Write) -> Result<()> {
        let replaced = self.writes.get(&key).map(|old| old.size(&key)).unwrap_or_default();
        self.resize(self.size.minus(replaced).plus(write.size(&key)))?;
        self.writes.insert(key, write);
        Ok(())
    }

    fn update(&mut self, key: &Bytes, update: Update) -> Result<()> {
        let grown = self.size.plus(Size { writes: 1, bytes: key.len() + counter::BYTES });
        let fits = self.with_deleted(grown);
        let write = match self.writes.get_mut(key) {
            Some(Write::Updates(earlier)) => {
                let last = earlier.last_mut().expect("the list is never empty");
                match last.followed_by(key, update)? {
                    Some(both) => *last = both,
                    None => {
                        fits.check()?;
                        earlier.push(update);
                        self.size = grown;
                    }
                }
                return Ok(());
            }
            Some(Write::Put(put)) => {
                Write::Put(Put { value: update.apply(key, Some(&put.value))?, ..put.clone() })
            }
            None if !self.deleted.contains(key) => Write::Updates(vec![update]),
            Some(Write::Delete) | None => Write::Put(Put {
                value: update.apply(key, None)?,
                key: key.clone(),
                ..Put::default()
            }),
        };
        self.set(key.clone(), write)
    }

    /// Buffers all of the mutations, or none if the error is one that the transaction survives.
    pub fn write_all(&mut self, mutations: Vec<Mutation>) -> Result<()> {
        let added = Size { writes: mutations.len(), bytes: check::mutations(&mutations)? };
        // A range delete may count twice. Past this estimate they may still fit, by replacing earlier writes.
        let may_fail = self.with_deleted(self.size).plus(added).plus(added).check().is_err();
        let before = (may_fail && mutations.len() > 1).then(|| self.clone());
        let result = mutations.into_iter().try_for_each(|mutation| self.write(mutation));
        if let (Err(_), Some(before)) = (&result, before) {
            *self = before;
        }
        result
    }

    fn delete_range(&mut self, range: KeyRange, own: Size) -> Result<()> {
        let inside = self.writes.range::<[u8], _>(range.bounds());
        let dropped: Vec<_> = inside.map(|(key, old)| (key.clone(), old.size(key))).collect();
        let is_sent_twice = !self.keyless.is_empty();
        let size = if is_sent_twice { self.size.plus(own) } else { self.size };
        let size = dropped.iter().fold(size, |size, (_, old)| size.minus(*old));
        self.with_deleted(size).plus(own).check()?;
        for (key, _) in dropped {
            self.writes.remove(&key);
        }
        self.size = size;
        self.keyless.extend(is_sent_twice.then(|| Mutation::delete_range(range.clone())));
        self.deleted.insert(range);
        Ok(())
    }

    /// What the transaction's own writes make of `key`: `Some(None)` if they deleted it, and `None`
    /// if it depends on what is stored.
    pub fn own_write(&self, key: &[u8]) -> Option<Option<Bytes>> {
        match self.writes.get(key) {
            Some(Write::Put(put)) => Some(Some(put.value.clone())),
            Some(Write::Delete) => Some(None),
            Some(Write::Updates(_)) => None,
            None => self.deleted.contains(key).then_some(None),
        }
    }

    /// What `key` reads as, given what is `stored` for it and the transaction's own updates.
    pub fn with_updates(&self, key: &[u8], stored: Lookup) -> Result<Lookup> {
        let Some(Write::Updates(updates)) = self.writes.get(key) else { return Ok(stored) };
        Ok(Lookup { value: updated(key, stored.value, updates)?, ..Lookup::default() })
    }

    /// Records that `key` was read from the cluster, present or absent.
    pub fn note_key(&mut self, key: &[u8], reading: Reading) {
        self.note_span(KeyRange::key(key), reading);
    }

    /// Records that a scan covered `span`.
    pub fn note_span(&mut self, span: KeyRange, reading: Reading) {
        self.has_read = true;
        if self.isolation == Isolation::Serializable && reading == Reading::Depend {
            self.reads.insert(span);
            self.reads.widen_to(limits::READ_SET_SPANS, limits::READ_SET_BYTES);
        }
    }

    /// What to read from the cluster for the next page of a scan. That leaves out
    /// what this transaction has deleted, or else makes up for it.
    pub fn to_scan(&self, query: &PageQuery) -> PageQuery {
        let &PageQuery { ref range, reverse, limit, detail } = query;
        let range = self.deleted.skip(range, reverse);
        let mut own = self.writes.range::<[u8], _>(range.bounds()).map(|(_, write)| write);
        let (mut kept, mut hidden) = (0, 0);
        while kept.max(hidden) < limits::PAGE_ENTRIES
            && kept < limit
            && let Some(write) = if reverse { own.next_back() } else { own.next() }
        {
            *(if matches!(write, Write::Delete) { &mut hidden } else { &mut kept }) += 1;
        }
        // Each further range delete may take a page to reach, so short pages would be many.
        let ranges = self.deleted.len().saturating_sub(1);
        // A count needs the keys wherever the transaction has written some, to tell which.
        let detail = if detail == Detail::Count && self.writes_in(&query.range) {
            Detail::Keys
        } else {
            detail
        };
        PageQuery { range, reverse, limit: limit.saturating_add(hidden + ranges), detail }
    }

    fn writes_in(&self, range: &KeyRange) -> bool {
        self.writes.range::<[u8], _>(range.bounds()).next().is_some()
            || self.deleted.first_in(range).is_some()
    }

    /// Lays the transaction's own writes over `stored`, a page that the cluster returned for [`Self::to_scan`].
    /// The result is bounded like any page. It records no read.
    pub fn merge(&self, query: &PageQuery, stored: Page) -> Result<Page> {
        let &PageQuery { ref range, reverse, limit, detail } = query;
        if stored.counted > 0 || self.pending_writes() == 0 && stored.entries.len() < limit {
            return Ok(stored);
        }
        let covered = range.covered(stored.remaining.as_ref(), reverse);
        let mut own = self.writes.range::<[u8], _>(covered.bounds());
        let own = std::iter::from_fn(|| if reverse { own.next_back() } else { own.next() });
        let mut own = own.peekable();
        let untouched = |entry: &Entry| self.own_write(&entry.key).is_none();
        let mut theirs = stored.entries.into_iter().filter(untouched).peekable();

        let mut page = Page::default();
        loop {
            let comes_first = |entry: &Entry| {
                own.peek()
                    .is_none_or(|(key, _)| entry.key != **key && (entry.key < **key) != reverse)
            };
            let entry = match theirs.next_if(comes_first) {
                Some(entry) => entry,
                None => {
                    let Some((key, write)) = own.next() else {
                        page.remaining = stored.remaining;
                        return Ok(page);
                    };
                    let under = theirs.next_if(|entry| entry.key == key).map(|entry| entry.value);
                    let value = match write {
                        Write::Delete => continue,
                        _ if detail != Detail::Values => Bytes::new(),
                        Write::Put(put) => put.value.clone(),
                        Write::Updates(updates) => {
                            updated(key, under, updates)?.unwrap_or_default()
                        }
                    };
                    Entry { key: key.clone(), value, ..Entry::default() }
                }
            };
            if page.push(entry, range, reverse, limit).is_break() {
                return Ok(page);
            }
        }
    }

    /// The mutations of the commit.
    pub fn mutations(&self) -> Vec<Mutation> {
        let mut mutations = Vec::with_capacity(self.pending_writes());
        mutations.extend(self.deleted.iter().map(Mutation::delete_range));
        mutations.extend(self.keyless.iter().cloned());
        for (key, write) in &self.writes {
            match write {
                Write::Put(put) => mutations.push(put.clone().into()),
                Write::Delete => mutations.push(Mutation::delete(key.clone())),
                Write::Updates(updates) => {
                    mutations.extend(updates.iter().map(|update| update.to_mutation(key.clone())))
                }
            }
        }
        mutations
    }

    /// What must be unchanged for the snapshot to move to a later one; `None` if there is no telling, because
    /// reads are not recorded at this isolation level.
    pub fn reads_so_far(&self, snapshot: Timestamp) -> Option<ReadSet> {
        (self.isolation == Isolation::Serializable || !self.has_read)
            .then(|| self.reads.to_read_set(snapshot))
    }

    /// What the commit is validated against; `None` if it cannot conflict.
    pub fn read_set(&self, snapshot: Timestamp) -> Option<ReadSet> {
        if self.isolation == Isolation::ReadCommitted {
            return None;
        }
        let mut reads = self.reads.to_read_set(snapshot);
        // Written keys are validated anyway, but not those that are only updated.
        reads.keys.retain(|key| matches!(self.writes.get(key), None | Some(Write::Updates(_))));
        Some(reads)
    }
}
