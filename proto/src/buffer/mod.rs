//! The transaction buffer: what a transaction has read and what it will write.
//!
//! Client-held and server-held transactions both use it. It does no I/O. The holder asks it first
//! ([`TxnBuffer::own_write`]), reads from the cluster what it cannot answer, and tells it what was
//! read ([`TxnBuffer::note_key`], [`TxnBuffer::note_span`]).
//!
//! Invariant: a point write is newer than every range delete around it, because a range delete
//! drops the point writes inside it. So a commit sends the range deletes first.

mod page;
mod spans;
#[cfg(test)]
mod tests;

use std::collections::BTreeMap;

use bytes::Bytes;

pub use self::{page::Page, spans::Spans};
use crate::{
    Isolation, KeyRange, Result, Timestamp, check, limits,
    v1::{
        Entry, Mutation, ReadSet,
        mutation::{Kind, Put},
    },
};

impl Mutation {
    #[doc(hidden)]
    pub fn put(key: Bytes, value: Bytes) -> Self {
        Self { kind: Some(Kind::Put(Put { key, value })) }
    }

    #[doc(hidden)]
    pub fn delete(key: Bytes) -> Self {
        Self { kind: Some(Kind::Delete(key)) }
    }

    #[doc(hidden)]
    pub fn delete_range(range: KeyRange) -> Self {
        Self { kind: Some(Kind::DeleteRange(range)) }
    }
}

#[derive(Clone, Debug, Default)]
pub struct TxnBuffer {
    isolation: Isolation,
    /// `None` is a delete.
    writes: BTreeMap<Bytes, Option<Bytes>>,
    write_bytes: usize,
    deleted: Spans,
    reads: Spans,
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
        self.writes.len() + self.deleted.len()
    }

    /// Roughly the memory that the buffer holds.
    pub fn memory_bytes(&self) -> usize {
        const ITEM_BYTES: usize = 128;
        let items = self.pending_writes() + self.reads.len();
        self.write_bytes + self.deleted.bytes() + self.reads.bytes() + items * ITEM_BYTES
    }

    /// Buffers one mutation. On an error the buffer is unchanged.
    pub fn write(&mut self, mutation: Mutation) -> Result<()> {
        let bytes = check::mutation(&mutation)?;
        let (key, value) = match mutation.kind.expect("an empty mutation fails its check") {
            Kind::Put(put) => (put.key, Some(put.value)),
            Kind::Delete(key) => (key, None),
            Kind::DeleteRange(range) => return self.delete_range(range, bytes),
        };
        let replaced = self.writes.get(&key).map(|old| write_bytes(&key, old));
        let total = self.write_bytes - replaced.unwrap_or(0) + bytes;
        let count = self.pending_writes() + usize::from(replaced.is_none());
        check::transaction(count, total + self.deleted.bytes())?;
        self.write_bytes = total;
        self.writes.insert(key, value);
        Ok(())
    }

    /// Buffers all of the mutations, or on an error none.
    pub fn write_all(&mut self, mutations: Vec<Mutation>) -> Result<()> {
        let bytes = check::mutations(&mutations)? + self.write_bytes + self.deleted.bytes();
        // Past this estimate they may still fit, by replacing earlier writes.
        let may_fail = check::transaction(self.pending_writes() + mutations.len(), bytes).is_err();
        let before = (may_fail && mutations.len() > 1).then(|| self.clone());
        let result = mutations.into_iter().try_for_each(|mutation| self.write(mutation));
        if let (Err(_), Some(before)) = (&result, before) {
            *self = before;
        }
        result
    }

    fn delete_range(&mut self, range: KeyRange, bytes: usize) -> Result<()> {
        let inside = self.writes.range::<[u8], _>(range.bounds());
        let dropped: Vec<_> =
            inside.map(|(key, old)| (key.clone(), write_bytes(key, old))).collect();
        let total = self.write_bytes - dropped.iter().map(|(_, bytes)| bytes).sum::<usize>();
        let count = self.pending_writes() - dropped.len() + 1;
        check::transaction(count, total + self.deleted.bytes() + bytes)?;
        for (key, _) in dropped {
            self.writes.remove(&key);
        }
        self.write_bytes = total;
        self.deleted.insert(range);
        Ok(())
    }

    /// What the transaction's own writes make of `key`: `Some(None)` if they deleted it, and `None`
    /// if they leave it alone.
    pub fn own_write(&self, key: &[u8]) -> Option<Option<Bytes>> {
        self.writes.get(key).cloned().or_else(|| self.deleted.contains(key).then_some(None))
    }

    /// Records that `key` was read from the cluster, present or absent.
    pub fn note_key(&mut self, key: &[u8]) {
        self.note_span(KeyRange::key(key));
    }

    /// Records that a scan covered `span`.
    pub fn note_span(&mut self, span: KeyRange) {
        if self.isolation == Isolation::Serializable {
            self.reads.insert(span);
            self.reads.widen_to(limits::READ_SET_SPANS, limits::READ_SET_BYTES);
        }
    }

    /// Lays the transaction's own writes over `stored`, a page that the cluster returned for `range`.
    /// The result has at most `limit` entries and is bounded like any page. It records no read.
    pub fn merge(&self, range: &KeyRange, reverse: bool, limit: usize, stored: Page) -> Page {
        if self.pending_writes() == 0 && stored.entries.len() < limit {
            return stored;
        }
        let covered = range.covered(stored.remaining.as_ref(), reverse);
        let mut own = self.writes.range::<[u8], _>(covered.bounds());
        let own = std::iter::from_fn(|| if reverse { own.next_back() } else { own.next() });
        let mut own = own
            .filter_map(|(key, value)| {
                Some(Entry { key: key.clone(), value: value.clone()?, version: 0 })
            })
            .peekable();
        let untouched = |entry: &Entry| self.own_write(&entry.key).is_none();
        let mut theirs = stored.entries.into_iter().filter(untouched).peekable();

        let mut page = Page::default();
        loop {
            let next = match (own.peek(), theirs.peek()) {
                (Some(a), Some(b)) if (a.key < b.key) == reverse => theirs.next(),
                _ => own.next().or_else(|| theirs.next()),
            };
            let Some(entry) = next else {
                page.remaining = stored.remaining;
                return page;
            };
            if page.push(entry, range, reverse, limit).is_break() {
                return page;
            }
        }
    }

    /// The mutations of the commit.
    pub fn mutations(&self) -> Vec<Mutation> {
        let points = self.writes.iter().map(|(key, value)| match value {
            Some(value) => Mutation::put(key.clone(), value.clone()),
            None => Mutation::delete(key.clone()),
        });
        self.deleted.iter().map(Mutation::delete_range).chain(points).collect()
    }

    /// What the commit is validated against; `None` if it cannot conflict.
    pub fn read_set(&self, snapshot: Timestamp) -> Option<ReadSet> {
        if self.isolation == Isolation::ReadCommitted {
            return None;
        }
        let mut reads = self.reads.to_read_set(snapshot);
        // Written keys are validated anyway.
        reads.keys.retain(|key| !self.writes.contains_key(key));
        Some(reads)
    }
}

fn write_bytes(key: &Bytes, value: &Option<Bytes>) -> usize {
    key.len() + value.as_ref().map_or(0, Bytes::len)
}
