//! One page of a tree. It is the same bytes in memory and in the engine.
//!
//! ```text
//! page:   kind (1)  [a stack's debt (4)]  entries
//! entry:  key length (2)  value length (4)  stamp (8)  key  value
//! ```
//!
//! Entries are in key order. Those of an inner page stand for its [children](super::children).

use std::{
    io,
    ops::Range,
    sync::{Arc, OnceLock},
};

use super::{
    BlockRef,
    children::{Address, CHILD_BYTES},
    delta::Delta,
    slots::{Slots, common_prefix},
};
use crate::storage::damage::damaged;

/// A leaf splits when it is larger than this, unless it has too few entries.
pub(crate) const PAGE_BYTES: usize = 8 << 10;
const HEADER_BYTES: usize = 14;
/// The most leaves under a twig. One compaction rewrites them all.
const TWIG_LEAVES: usize = 128;

/// The numbers are those of the stored format.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Kind {
    Leaf = 0,
    /// An inner page of [format 2](super::format2).
    InnerWithoutTotals = 1,
    /// A parent of twigs and stacks, or of other such pages.
    Inner = 2,
    /// A parent of leaves.
    Twig = 3,
    /// A leaf of a stack, whose entries are [changes](super::delta).
    Delta = 4,
    /// See [`stack`](super::stack).
    Stack = 5,
}

impl Kind {
    const ALL: [Self; 6] =
        [Self::Leaf, Self::InnerWithoutTotals, Self::Inner, Self::Twig, Self::Delta, Self::Stack];

    fn prefix_bytes(self) -> usize {
        if self == Self::Stack { 5 } else { 1 }
    }

    fn least_value_bytes(self) -> usize {
        match self {
            Self::Leaf => 0,
            Self::InnerWithoutTotals => BlockRef::BYTES,
            Self::Inner | Self::Twig | Self::Stack => CHILD_BYTES,
            Self::Delta => Delta::BYTES,
        }
    }

    fn full_bytes(self) -> usize {
        match self {
            Self::Leaf | Self::Delta => PAGE_BYTES,
            // Each apply changes these, and may have to copy them for its readers.
            Self::Inner | Self::InnerWithoutTotals => 4 << 10,
            Self::Twig => 20 << 10,
            Self::Stack => usize::MAX,
        }
    }
}

#[derive(Clone, Copy)]
pub(crate) struct Entry<'a> {
    pub key: &'a [u8],
    pub stamp: u64,
    pub value: &'a [u8],
}

impl Entry<'_> {
    pub(super) fn bytes(&self) -> usize {
        HEADER_BYTES + self.key.len() + self.value.len()
    }
}

pub(crate) struct Page {
    pub(super) kind: Kind,
    pub(super) bytes: Vec<u8>,
    pub(super) slots: Slots,
    /// In an inner page, for each entry, the child if it is dirty.
    pub(super) dirty_children: Vec<Option<Arc<Page>>>,
    /// The index after the last entry that was inserted, and how many in a row have gone in ascending order.
    run: (u32, u32),
    /// The [`Editor`](super::Editor)'s epoch in which it became dirty.
    pub(super) epoch: u64,
    /// Set once it has been written.
    pub(super) stored: OnceLock<Address>,
}

/// A copy has not been written.
impl Clone for Page {
    fn clone(&self) -> Self {
        // A page is copied to be changed, and growing it at once would copy it again.
        let mut bytes = Vec::with_capacity(self.bytes.capacity());
        bytes.extend_from_slice(&self.bytes);
        Self {
            bytes,
            slots: self.slots.clone(),
            dirty_children: self.dirty_children.clone(),
            stored: OnceLock::new(),
            ..*self
        }
    }
}

impl Page {
    pub(super) fn new(kind: Kind, epoch: u64) -> Self {
        Self::of([kind as u8, 0, 0, 0, 0][..kind.prefix_bytes()].into(), kind, Vec::new(), epoch)
    }

    fn of(bytes: Vec<u8>, kind: Kind, offsets: Vec<u32>, epoch: u64) -> Self {
        let children = if matches!(kind, Kind::Leaf | Kind::Delta) { 0 } else { offsets.len() };
        let (dirty_children, stored) = (vec![None; children], OnceLock::new());
        let slots = Slots::new(offsets.into_iter(), keys_in(&bytes));
        Self { kind, bytes, slots, dirty_children, run: (0, 0), epoch, stored }
    }

    pub(super) fn decode(bytes: Vec<u8>) -> io::Result<Self> {
        let malformed = || damaged("a page is malformed");
        let kind = bytes.first().and_then(|&kind| Kind::ALL.get(usize::from(kind)));
        let kind = *kind.ok_or_else(malformed)?;
        let (mut offsets, mut at) = (Vec::with_capacity(32), kind.prefix_bytes());
        while at < bytes.len() {
            let (key, value) = lengths(bytes[at..].first_chunk().ok_or_else(malformed)?);
            if value < kind.least_value_bytes() {
                return Err(malformed());
            }
            offsets.push(at as u32);
            at += HEADER_BYTES + key + value;
        }
        if at != bytes.len() || offsets.is_empty() {
            return Err(malformed());
        }
        Ok(Self::of(bytes, kind, offsets, 0))
    }

    pub(super) fn memory_bytes(&self) -> usize {
        const OVERHEAD_BYTES: usize = 448;
        let indexes = self.slots.memory_bytes() + 8 * self.dirty_children.capacity();
        // An allocator rounds sizes up by as much as an eighth.
        OVERHEAD_BYTES + (self.bytes.capacity() + indexes) / 8 * 9
    }

    pub(super) fn is_leaf(&self) -> bool {
        matches!(self.kind, Kind::Leaf | Kind::Delta)
    }

    pub(super) fn len(&self) -> usize {
        self.slots.len()
    }

    /// An entry as the tree's user gave it.
    pub(super) fn entry(&self, index: usize) -> Entry<'_> {
        match self.kind {
            Kind::Delta => Delta::split(self.raw(index)).1,
            _ => self.raw(index),
        }
    }

    /// An entry as it is stored.
    pub(super) fn raw(&self, index: usize) -> Entry<'_> {
        entry_at(&self.bytes, self.offset(index))
    }

    /// Where the entry at `index` starts, or the page ends.
    fn offset(&self, index: usize) -> usize {
        self.slots.offset(index).unwrap_or(self.bytes.len())
    }

    /// The start of the value at `index`, and all that follows it.
    pub(super) fn value_mut(&mut self, index: usize) -> &mut [u8] {
        let at = self.offset(index) + HEADER_BYTES + self.raw(index).key.len();
        &mut self.bytes[at..]
    }

    pub(super) fn search(&self, key: &[u8]) -> Result<usize, usize> {
        self.slots.search(0..self.len(), key, keys_in(&self.bytes))
    }

    /// The child in `layer` under which `key` belongs.
    pub(super) fn child_in(&self, layer: Range<usize>, key: &[u8]) -> usize {
        let place = self.slots.search(layer.start + 1..layer.end, key, keys_in(&self.bytes));
        place.unwrap_or_else(|next| next - 1)
    }

    /// The entries from `start` up to but not including `end`, or the children in `layer` that may have such. An
    /// empty `end` means no end.
    pub(super) fn places(&self, layer: Range<usize>, start: &[u8], end: &[u8]) -> Range<usize> {
        let place = |key| self.search(key).unwrap_or_else(|index| index);
        let first = if self.is_leaf() { place(start) } else { self.child_in(layer.clone(), start) };
        first..match end {
            [] => layer.end,
            end if self.is_leaf() => place(end),
            end => self.child_in(layer, end) + 1,
        }
    }

    pub(super) fn set_stamp(&mut self, index: usize, stamp: u64) {
        let at = self.offset(index) + HEADER_BYTES;
        self.bytes[at - 8..at].copy_from_slice(&stamp.to_le_bytes());
    }

    /// Stores an entry, with `suffix` added to its value. `place` is as from [`Page::search`].
    pub(super) fn put(&mut self, place: Result<usize, usize>, entry: Entry, suffix: &[u8]) {
        let (index, span) = match place {
            Ok(index) => (index, self.span(index)),
            Err(index) => (index, self.open_place(index)),
        };
        self.resize(index, span.clone(), entry.bytes() + suffix.len());
        let key_bytes = u16::try_from(entry.key.len()).expect("keys are far shorter").to_le_bytes();
        let value_bytes = ((entry.value.len() + suffix.len()) as u32).to_le_bytes();
        let (stamp, mut at) = (entry.stamp.to_le_bytes(), span.start);
        for part in [&key_bytes[..], &value_bytes, &stamp, entry.key, entry.value, suffix] {
            self.bytes[at..at + part.len()].copy_from_slice(part);
            at += part.len();
        }
        self.slots.note_key(index, keys_in(&self.bytes));
    }

    /// Makes a place for an entry of no bytes, and returns its span.
    fn open_place(&mut self, index: usize) -> Range<usize> {
        let at = self.offset(index);
        self.slots.insert(index, at);
        if !self.is_leaf() {
            self.dirty_children.insert(index, None);
        }
        self.run = (index as u32 + 1, if self.run.0 == index as u32 { self.run.1 + 1 } else { 1 });
        at..at
    }

    pub(super) fn remove(&mut self, index: usize) {
        self.resize(index, self.span(index), 0);
        self.slots.remove(index);
        if !self.is_leaf() {
            self.dirty_children.remove(index);
        }
    }

    fn span(&self, index: usize) -> Range<usize> {
        self.offset(index)..self.offset(index + 1)
    }

    /// Makes the `span` of the entry at `index` this many bytes long.
    fn resize(&mut self, index: usize, span: Range<usize>, bytes: usize) {
        if span.len() == bytes {
            return;
        }
        let (before, after) = (self.bytes.len(), self.bytes.len() + bytes - span.len());
        // Doubling would waste up to half of the cache.
        if after > self.bytes.capacity() {
            self.bytes.reserve_exact(after.next_multiple_of(1 << 10) - before);
        }
        self.bytes.resize(before.max(after), 0);
        self.bytes.copy_within(span.end..before, span.start + bytes);
        self.bytes.truncate(after);
        self.slots.resize(index, span.len(), bytes);
    }

    /// With fewer, long keys would take more room as separators than in the leaves.
    pub(super) fn least_entries(&self) -> usize {
        if self.is_leaf() { 2 } else { 4 }
    }

    pub(super) fn is_overfull(&self) -> bool {
        self.bytes.len() > self.kind.full_bytes() && self.len() >= 2 * self.least_entries()
            || self.kind == Kind::Twig && self.len() > TWIG_LEAVES
    }

    pub(super) fn is_underfull(&self) -> bool {
        match self.kind {
            Kind::Stack => false,
            Kind::Twig if self.len() >= TWIG_LEAVES / 4 => false,
            kind => self.bytes.len() < kind.full_bytes() / 4 || self.len() < self.least_entries(),
        }
    }

    /// Has the next split fall in the middle, in whatever order the entries came.
    pub(super) fn forget_order(&mut self) {
        self.run = (0, 0);
    }

    /// Moves its later entries to a new page, and returns that with a key that separates the two.
    pub(super) fn split(&mut self) -> (Vec<u8>, Self) {
        let middle =
            self.slots.offsets().filter(|&at| (at as usize) < self.bytes.len() / 2).count();
        // Keys that come in order will not come back to fill a page that is left half empty.
        let ascending = if self.run.1 >= 3 { (self.run.0 as usize).saturating_sub(1) } else { 0 };
        let least = self.least_entries();
        let first = middle.max(ascending).clamp(least, self.len() - least);

        let mut right = Self::new(self.kind, self.epoch);
        right.append(self, first);
        right.run = (self.run.0.saturating_sub(first as u32), self.run.1);
        let (last, next) = (self.raw(first - 1).key, right.raw(0).key);
        let separator = if self.is_leaf() { separator(last, next) } else { next }.to_vec();
        self.bytes = self.bytes[..self.offset(first)].to_vec();
        self.slots = Slots::new(self.slots.offsets().take(first), keys_in(&self.bytes));
        self.dirty_children.truncate(first);
        self.forget_order();
        (separator, right)
    }

    /// Takes in the entries of the next page, which `separator` parts from this one.
    pub(super) fn merge(&mut self, separator: &[u8], next: &Self) {
        let first = self.len();
        self.append(next, 0);
        self.forget_order();
        if !self.is_leaf() {
            self.put(Ok(first), Entry { key: separator, ..next.raw(0) }, &[]);
        }
    }

    /// Adds the entries of `other` from the index `first` on.
    fn append(&mut self, other: &Self, first: usize) {
        let (start, end) = (other.offset(first), self.bytes.len() as u32);
        self.bytes.reserve_exact(other.bytes.len() - start);
        self.bytes.extend_from_slice(&other.bytes[start..]);
        let added = other.slots.offsets().skip(first).map(|offset| offset - start as u32 + end);
        self.slots = Slots::new(self.slots.offsets().chain(added), keys_in(&self.bytes));
        self.dirty_children.extend(other.dirty_children.iter().skip(first).cloned());
    }
}

/// The shortest key that is above `last`, and not above `next`.
pub(super) fn separator<'a>(last: &[u8], next: &'a [u8]) -> &'a [u8] {
    &next[..=common_prefix(last, next).len()]
}

fn entry_at(bytes: &[u8], offset: usize) -> Entry<'_> {
    let (header, rest) = bytes[offset..].split_first_chunk().expect("an entry has a header");
    let (key, value) = lengths(header);
    let stamp = u64::from_le_bytes(*header.last_chunk().expect("a header ends in a stamp"));
    Entry { key: &rest[..key], stamp, value: &rest[key..key + value] }
}

fn keys_in<'a>(bytes: &'a [u8]) -> impl Fn(u32) -> &'a [u8] {
    |offset| entry_at(bytes, offset as usize).key
}

fn lengths(&[k0, k1, v0, v1, v2, v3, ..]: &[u8; HEADER_BYTES]) -> (usize, usize) {
    (u16::from_le_bytes([k0, k1]).into(), u32::from_le_bytes([v0, v1, v2, v3]) as usize)
}
