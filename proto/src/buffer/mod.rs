//! The transaction buffer: what a transaction has read and what it will write.
//!
//! Client-held and server-held transactions both use it. It does no I/O. The holder asks it first
//! ([`TxnBuffer::own_write`]), reads from the cluster what it cannot answer, and tells it what was
//! read ([`TxnBuffer::note_key`], [`TxnBuffer::note_span`]). What was read goes through
//! [`TxnBuffer::with_adds`] or [`TxnBuffer::merge`].
//!
//! Invariant: a point write is newer than every range delete around it, because a range delete
//! drops the point writes inside it. So a commit sends the range deletes first.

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
    Isolation, KeyRange, Result, Timestamp, check, counter, limits,
    v1::{
        Entry, Lookup, Mutation, ReadSet,
        mutation::{Kind, Put},
    },
};

#[derive(Clone, Debug)]
enum Write {
    Put(Put),
    Delete,
    /// To whatever the key holds at the commit.
    Add(i64),
}

impl Write {
    fn bytes(&self, key: &[u8]) -> usize {
        key.len()
            + match self {
                Self::Put(put) => put.value.len(),
                Self::Delete => 0,
                Self::Add(_) => counter::BYTES,
            }
    }
}

#[derive(Clone, Debug, Default)]
pub struct TxnBuffer {
    isolation: Isolation,
    writes: BTreeMap<Bytes, Write>,
    write_bytes: usize,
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
        self.writes.len() + self.deleted.len()
    }

    /// The keys that it writes one by one.
    pub fn written_keys(&self) -> impl Iterator<Item = &Bytes> {
        self.writes.keys()
    }

    /// Roughly the memory that the buffer holds.
    pub fn memory_bytes(&self) -> usize {
        const ITEM_BYTES: usize = 192;
        let items = self.pending_writes() + self.reads.len();
        self.write_bytes + self.deleted.bytes() + self.reads.bytes() + items * ITEM_BYTES
    }

    /// Buffers one mutation. On an error the buffer is unchanged.
    pub fn write(&mut self, mutation: Mutation) -> Result<()> {
        let bytes = check::mutation(&mutation)?;
        let (key, write) = match mutation.kind.expect("an empty mutation fails its check") {
            Kind::Put(put) => (put.key.clone(), Write::Put(put)),
            Kind::Add(add) => (add.key.clone(), self.after_adding(add.key, add.delta)?),
            Kind::Delete(key) => (key, Write::Delete),
            Kind::DeleteRange(range) => return self.delete_range(range, bytes),
        };
        let replaced = self.writes.get(&key).map(|old| old.bytes(&key));
        let total = self.write_bytes - replaced.unwrap_or(0) + write.bytes(&key);
        let count = self.pending_writes() + usize::from(replaced.is_none());
        check::transaction(count, total + self.deleted.bytes())?;
        self.write_bytes = total;
        self.writes.insert(key, write);
        Ok(())
    }

    fn after_adding(&self, key: Bytes, delta: i64) -> Result<Write> {
        Ok(match self.writes.get(&key) {
            Some(Write::Put(put)) => Write::Put(Put {
                value: counter::add(&key, Some(&put.value), delta)?,
                ..put.clone()
            }),
            Some(Write::Add(earlier)) => Write::Add(counter::sum(&key, *earlier, delta)?),
            None if !self.deleted.contains(&key) => Write::Add(delta),
            Some(Write::Delete) | None => {
                Write::Put(Put { value: counter::add(&key, None, delta)?, key, ..Put::default() })
            }
        })
    }

    /// Buffers all of the mutations, or none if the error is one that the transaction survives.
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
        let dropped: Vec<_> = inside.map(|(key, old)| (key.clone(), old.bytes(key))).collect();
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
    /// if it depends on what is stored.
    pub fn own_write(&self, key: &[u8]) -> Option<Option<Bytes>> {
        match self.writes.get(key) {
            Some(Write::Put(put)) => Some(Some(put.value.clone())),
            Some(Write::Delete) => Some(None),
            Some(Write::Add(_)) => None,
            None => self.deleted.contains(key).then_some(None),
        }
    }

    /// What `key` reads as, given what is `stored` for it and the transaction's own adds.
    pub fn with_adds(&self, key: &[u8], stored: Lookup) -> Result<Lookup> {
        let Some(Write::Add(delta)) = self.writes.get(key) else { return Ok(stored) };
        let value = counter::add(key, stored.value.as_deref(), *delta)?;
        Ok(Lookup { value: Some(value), ..Lookup::default() })
    }

    /// Records that `key` was read from the cluster, present or absent.
    pub fn note_key(&mut self, key: &[u8]) {
        self.note_span(KeyRange::key(key));
    }

    /// Records that a scan covered `span`.
    pub fn note_span(&mut self, span: KeyRange) {
        self.has_read = true;
        if self.isolation == Isolation::Serializable {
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
                        Write::Add(delta) => counter::add(key, under.as_deref(), *delta)?,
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
        let points = self.writes.iter().map(|(key, write)| match write {
            Write::Put(put) => put.clone().into(),
            Write::Delete => Mutation::delete(key.clone()),
            Write::Add(delta) => Mutation::add(key.clone(), *delta),
        });
        self.deleted.iter().map(Mutation::delete_range).chain(points).collect()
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
        // Written keys are validated anyway, but not those that are only added to.
        reads.keys.retain(|key| matches!(self.writes.get(key), None | Some(Write::Add(_))));
        Some(reads)
    }
}
