//! One page of a tree. It is the same bytes in memory and in the engine.
//!
//! ```text
//! page:   0 for a leaf or 2, then entries in key order
//! entry:  key length (2)  value length (4)  stamp (8)  key  value
//! ```
//!
//! In an inner page each entry stands for a child: no key under the child is less than its key, no stamp
//! is greater than its stamp, and its value is the child's [`Totals`] and [`BlockRef`]. The first entry's key
//! is ignored.

use std::{
    io,
    ops::Range,
    sync::{Arc, OnceLock},
};

use super::{BlockRef, Totals, Tree, Weigh};
use crate::storage::damage::damaged;

/// A page splits when it is larger than this, unless it has too few entries.
pub(super) const PAGE_BYTES: usize = 4 << 10;
const HEADER_BYTES: usize = 14;
const LEAF: u8 = 0;
/// An inner page of [format 2](super::format2).
const INNER_WITHOUT_TOTALS: u8 = 1;
const INNER: u8 = 2;
const CHILD_BYTES: usize = Totals::BYTES + BlockRef::BYTES;

#[derive(Clone, Copy)]
pub(crate) struct Entry<'a> {
    pub key: &'a [u8],
    pub stamp: u64,
    pub value: &'a [u8],
}

impl Entry<'_> {
    fn bytes(&self) -> usize {
        HEADER_BYTES + self.key.len() + self.value.len()
    }
}

pub(crate) struct Page {
    bytes: Vec<u8>,
    /// Where each entry starts.
    offsets: Vec<u32>,
    /// In an inner page, for each entry, the child if it is dirty.
    dirty_children: Vec<Option<Arc<Page>>>,
    /// The index after the last entry that was inserted, and how many in a row have gone in ascending order.
    run: (u32, u32),
    /// The [`Editor`](super::Editor)'s epoch in which it became dirty.
    pub(super) epoch: u64,
    /// Set once it has been written.
    pub(super) stored: OnceLock<BlockRef>,
}

/// A copy has not been written.
impl Clone for Page {
    fn clone(&self) -> Self {
        Self {
            bytes: self.bytes.clone(),
            offsets: self.offsets.clone(),
            dirty_children: self.dirty_children.clone(),
            stored: OnceLock::new(),
            ..*self
        }
    }
}

impl Page {
    pub(super) fn new(leaf: bool, epoch: u64) -> Self {
        Self {
            bytes: vec![if leaf { LEAF } else { INNER }],
            offsets: Vec::new(),
            dirty_children: Vec::new(),
            run: (0, 0),
            epoch,
            stored: OnceLock::new(),
        }
    }

    pub(super) fn decode(bytes: Vec<u8>) -> io::Result<Self> {
        let malformed = || damaged("a page is malformed");
        let child_bytes = match bytes.first() {
            Some(&LEAF) => None,
            Some(&INNER_WITHOUT_TOTALS) => Some(BlockRef::BYTES),
            Some(&INNER) => Some(CHILD_BYTES),
            _ => return Err(malformed()),
        };
        let leaf = child_bytes.is_none();
        let (mut offsets, mut at) = (Vec::with_capacity(16), 1);
        while at < bytes.len() {
            let (key, value) = lengths(bytes[at..].first_chunk().ok_or_else(malformed)?);
            if child_bytes.is_some_and(|bytes| value != bytes) {
                return Err(malformed());
            }
            offsets.push(at as u32);
            at += HEADER_BYTES + key + value;
        }
        if at != bytes.len() || offsets.is_empty() {
            return Err(malformed());
        }
        let dirty_children = vec![None; if leaf { 0 } else { offsets.len() }];
        Ok(Self { bytes, offsets, dirty_children, ..Self::new(leaf, 0) })
    }

    /// What to store, once no child is dirty.
    pub(super) fn encoded(&self) -> &[u8] {
        &self.bytes
    }

    pub(super) fn memory_bytes(&self) -> usize {
        const OVERHEAD_BYTES: usize = 320;
        let indexes = 4 * self.offsets.capacity() + 8 * self.dirty_children.capacity();
        OVERHEAD_BYTES + self.bytes.capacity() + indexes
    }

    pub(super) fn is_leaf(&self) -> bool {
        self.bytes[0] == LEAF
    }

    pub(super) fn lacks_totals(&self) -> bool {
        self.bytes[0] == INNER_WITHOUT_TOTALS
    }

    pub(super) fn len(&self) -> usize {
        self.offsets.len()
    }

    pub(super) fn entry(&self, index: usize) -> Entry<'_> {
        self.entry_at(self.offsets[index])
    }

    fn entry_at(&self, offset: u32) -> Entry<'_> {
        let (header, rest) =
            self.bytes[offset as usize..].split_first_chunk().expect("an entry has a header");
        let (key, value) = lengths(header);
        let stamp = u64::from_le_bytes(*header.last_chunk().expect("a header ends in a stamp"));
        Entry { key: &rest[..key], stamp, value: &rest[key..key + value] }
    }

    pub(super) fn search(&self, key: &[u8]) -> Result<usize, usize> {
        self.offsets.binary_search_by(|&offset| self.entry_at(offset).key.cmp(key))
    }

    /// The child under which `key` belongs.
    pub(super) fn child_index(&self, key: &[u8]) -> usize {
        self.offsets[1..].partition_point(|&offset| self.entry_at(offset).key <= key)
    }

    /// The entries from `start` up to but not including `end`, or the children that may have such. An empty `end`
    /// means no end.
    pub(super) fn places(&self, start: &[u8], end: &[u8]) -> Range<usize> {
        let place = |key| self.search(key).unwrap_or_else(|index| index);
        let first = if self.is_leaf() { place(start) } else { self.child_index(start) };
        first..match end {
            [] => self.len(),
            end if self.is_leaf() => place(end),
            end => self.child_index(end) + 1,
        }
    }

    /// The totals of these entries of a leaf, or of all that lies under these children.
    pub(super) fn totals(&self, places: Range<usize>, weigh: Weigh) -> Totals {
        match self.is_leaf() {
            true => places.map(|index| Totals::of_one(weigh(self.entry(index)))).sum(),
            false => places.map(|index| self.child_totals(index)).sum(),
        }
    }

    pub(super) fn child_totals(&self, index: usize) -> Totals {
        Totals::decode(*self.entry(index).value.first_chunk().expect("its length was checked"))
    }

    pub(super) fn set_child_totals(&mut self, index: usize, totals: Totals) {
        let at = self.span(index).end - CHILD_BYTES;
        self.bytes[at..at + Totals::BYTES].copy_from_slice(&totals.encode());
    }

    pub(super) fn child(&self, index: usize) -> Tree {
        self.dirty_children[index].clone().map_or_else(|| self.stored_child(index), Tree::Dirty)
    }

    pub(super) fn dirty_child(&self, index: usize) -> Option<&Arc<Page>> {
        self.dirty_children.get(index)?.as_ref()
    }

    fn stored_child(&self, index: usize) -> Tree {
        let stored = BlockRef::decode(&self.entry(index).value[Totals::BYTES..]);
        Tree::Stored(stored.expect("its length was checked"))
    }

    /// Runs `edit` on a child, which is out of the page meanwhile so that it can be changed in place.
    pub(super) fn edit_child<T>(&mut self, index: usize, edit: impl FnOnce(&mut Tree) -> T) -> T {
        let taken = self.dirty_children[index].take();
        let mut child = taken.map_or_else(|| self.stored_child(index), Tree::Dirty);
        let result = edit(&mut child);
        match child {
            Tree::Dirty(page) => self.dirty_children[index] = Some(page),
            Tree::Stored(stored) => {
                let end = self.span(index).end;
                self.bytes[end - BlockRef::BYTES..end].copy_from_slice(&stored.encode());
            }
            Tree::Empty => {}
        }
        result
    }

    pub(super) fn insert_child(
        &mut self,
        index: usize,
        key: &[u8],
        child: Arc<Page>,
        weigh: Weigh,
    ) {
        self.insert(index, Entry { key, stamp: 0, value: &[0; CHILD_BYTES] });
        self.dirty_children[index] = Some(child);
        self.refresh(index, weigh);
    }

    fn latest_stamp(&self) -> u64 {
        self.offsets.iter().map(|&offset| self.entry_at(offset).stamp).max().unwrap_or(0)
    }

    pub(super) fn set_stamp(&mut self, index: usize, stamp: u64) {
        let at = self.offsets[index] as usize + HEADER_BYTES;
        self.bytes[at - 8..at].copy_from_slice(&stamp.to_le_bytes());
    }

    /// Works out a dirty child's stamp and totals afresh.
    pub(super) fn refresh(&mut self, index: usize, weigh: Weigh) {
        if let Some(child) = self.dirty_child(index) {
            let (stamp, totals) = (child.latest_stamp(), child.totals(0..child.len(), weigh));
            self.set_stamp(index, stamp);
            self.set_child_totals(index, totals);
        }
    }

    pub(super) fn insert(&mut self, index: usize, entry: Entry) {
        let at = self.offsets.get(index).map_or(self.bytes.len(), |&offset| offset as usize);
        self.offsets.insert(index, at as u32);
        self.overwrite(index, at..at, entry);
        if !self.is_leaf() {
            self.dirty_children.insert(index, None);
        }
        self.run = (index as u32 + 1, if self.run.0 == index as u32 { self.run.1 + 1 } else { 1 });
    }

    pub(super) fn replace(&mut self, index: usize, entry: Entry) {
        self.overwrite(index, self.span(index), entry);
    }

    pub(super) fn remove(&mut self, index: usize) {
        self.resize(index, self.span(index), 0);
        self.offsets.remove(index);
        if !self.is_leaf() {
            self.dirty_children.remove(index);
        }
    }

    fn span(&self, index: usize) -> Range<usize> {
        let end = self.offsets.get(index + 1).map_or(self.bytes.len(), |&next| next as usize);
        self.offsets[index] as usize..end
    }

    fn overwrite(&mut self, index: usize, span: Range<usize>, entry: Entry) {
        self.resize(index, span.clone(), entry.bytes());
        let (header, rest) = self.bytes[span.start..].split_at_mut(HEADER_BYTES);
        let key_bytes = u16::try_from(entry.key.len()).expect("keys are far shorter");
        header[..2].copy_from_slice(&key_bytes.to_le_bytes());
        header[2..6].copy_from_slice(&(entry.value.len() as u32).to_le_bytes());
        header[6..].copy_from_slice(&entry.stamp.to_le_bytes());
        let (key, rest) = rest.split_at_mut(entry.key.len());
        key.copy_from_slice(entry.key);
        rest[..entry.value.len()].copy_from_slice(entry.value);
    }

    /// Makes the `span` of the entry at `index` this many bytes long.
    fn resize(&mut self, index: usize, span: Range<usize>, bytes: usize) {
        if span.len() == bytes {
            return;
        }
        let (before, after) = (self.bytes.len(), self.bytes.len() + bytes - span.len());
        // Doubling would waste up to half of the cache.
        if after > self.bytes.capacity() {
            self.bytes.reserve_exact(after.next_multiple_of(512) - before);
        }
        self.bytes.resize(before.max(after), 0);
        self.bytes.copy_within(span.end..before, span.start + bytes);
        self.bytes.truncate(after);
        for offset in &mut self.offsets[index + 1..] {
            *offset = *offset + bytes as u32 - span.len() as u32;
        }
    }

    fn least_entries(&self) -> usize {
        if self.is_leaf() { 1 } else { 2 }
    }

    pub(super) fn is_overfull(&self) -> bool {
        self.bytes.len() > PAGE_BYTES && self.len() >= 2 * self.least_entries()
    }

    pub(super) fn is_underfull(&self) -> bool {
        self.bytes.len() < PAGE_BYTES / 4 || self.len() < self.least_entries()
    }

    /// Moves its later entries to a new page, and returns that with a key that separates the two.
    pub(super) fn split(&mut self) -> (Vec<u8>, Self) {
        let middle = self.offsets.partition_point(|&at| (at as usize) < self.bytes.len() / 2);
        // Keys that come in order will not come back to fill a page that is left half empty.
        let ascending = if self.run.1 >= 3 { (self.run.0 as usize).saturating_sub(1) } else { 0 };
        let least = self.least_entries();
        let first = middle.max(ascending).clamp(least, self.len() - least);

        let mut right = Self::new(self.is_leaf(), self.epoch);
        right.append(self, first);
        right.run = (self.run.0.saturating_sub(first as u32), self.run.1);
        let (last, next) = (self.entry(first - 1).key, right.entry(0).key);
        let shared = last.iter().zip(next).take_while(|(a, b)| a == b).count();
        let separator = if self.is_leaf() { &next[..=shared] } else { next }.to_vec();
        self.bytes = self.bytes[..self.offsets[first] as usize].to_vec();
        self.offsets.truncate(first);
        self.dirty_children.truncate(first);
        self.run = (0, 0);
        (separator, right)
    }

    /// Takes in the entries of the next page, which `separator` parts from this one.
    pub(super) fn merge(&mut self, separator: &[u8], next: &Self) {
        let first = self.len();
        self.append(next, 0);
        self.run = (0, 0);
        if !self.is_leaf() && next.len() > 0 {
            self.replace(first, Entry { key: separator, ..next.entry(0) });
        }
    }

    /// Adds the entries of `other` from the index `first` on.
    fn append(&mut self, other: &Self, first: usize) {
        let Some(&start) = other.offsets.get(first) else { return };
        let end = self.bytes.len() as u32;
        self.offsets.extend(other.offsets[first..].iter().map(|offset| offset - start + end));
        self.bytes.reserve_exact(other.bytes.len() - start as usize);
        self.bytes.extend_from_slice(&other.bytes[start as usize..]);
        self.dirty_children.extend(other.dirty_children.iter().skip(first).cloned());
    }
}

fn lengths(&[k0, k1, v0, v1, v2, v3, ..]: &[u8; HEADER_BYTES]) -> (usize, usize) {
    (u16::from_le_bytes([k0, k1]).into(), u32::from_le_bytes([v0, v1, v2, v3]) as usize)
}
