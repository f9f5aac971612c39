//! The entries of an inner page. Each stands for a child:
//!
//! ```text
//! key     no key under the child is less; ignored for the first child of a layer
//! stamp   no stamp under the child is greater
//! value   the child's totals (16), a reference to it (20), and for a leaf its filter
//! ```
//!
//! A *filter* is two bytes of the hash of each key. With it, a search reads no leaf that lacks the key, so writing a
//! new key needs no leaf at all. The reference and the filter are out of date while the child is dirty.

use std::{ops::Range, sync::Arc};

use xxhash_rust::xxh3::xxh3_64;

use super::{
    BlockRef, Entry, Totals, Tree, Weigh,
    page::{Kind, Page},
};

pub(super) const CHILD_BYTES: usize = Totals::BYTES + BlockRef::BYTES;

/// What a parent needs to know of a page that has been written.
pub(super) struct Address {
    pub block: BlockRef,
    pub filter: Box<[u8]>,
}

pub(super) fn fingerprint(key: &[u8]) -> [u8; 2] {
    (xxh3_64(key) as u16).to_le_bytes()
}

impl Page {
    /// Empty for an inner page.
    pub(super) fn filter(&self) -> Box<[u8]> {
        let keys = if self.is_leaf() { self.len() } else { 0 };
        (0..keys).flat_map(|index| fingerprint(self.raw(index).key)).collect()
    }

    /// False if the stored child is a leaf that has no key with this fingerprint.
    pub(super) fn may_hold(&self, index: usize, print: [u8; 2]) -> bool {
        let (filter, _) = self.raw(index).value[CHILD_BYTES..].as_chunks();
        filter.is_empty() || filter.contains(&print)
    }

    /// The runs of entries that each cover all of the page's keys, newest first. Only a stack has more than one.
    pub(super) fn layers(&self) -> impl Iterator<Item = Range<usize>> {
        let mut start = 0;
        std::iter::from_fn(move || {
            let rest = if self.kind == Kind::Stack { start + 1..self.len() } else { 0..0 };
            let end = rest.into_iter().find(|&index| self.slots.has_empty_key(index));
            let layer = start..end.unwrap_or(self.len());
            start = layer.end;
            (!layer.is_empty()).then_some(layer)
        })
    }

    /// The child under which `key` belongs, in a page that is no stack.
    pub(super) fn child_index(&self, key: &[u8]) -> usize {
        self.child_in(0..self.len(), key)
    }

    pub(super) fn child_totals(&self, index: usize) -> Totals {
        Totals::decode(*self.raw(index).value.first_chunk().expect("its length was checked"))
    }

    fn set_child_totals(&mut self, index: usize, totals: Totals) {
        self.value_mut(index)[..Totals::BYTES].copy_from_slice(&totals.encode());
    }

    /// Notes that a write with this stamp has changed the child's totals by `gained`.
    pub(super) fn note_write(&mut self, index: usize, stamp: u64, gained: Totals) {
        self.set_stamp(index, stamp.max(self.raw(index).stamp));
        self.set_child_totals(index, self.child_totals(index) + gained);
    }

    /// Works out a dirty child's stamp and totals afresh.
    pub(super) fn refresh(&mut self, index: usize, weigh: Weigh) {
        if let Some(child) = self.dirty_child(index) {
            let stamp = (0..child.len()).map(|index| child.raw(index).stamp).max().unwrap_or(0);
            let totals = child.totals(0..child.len(), weigh);
            self.set_stamp(index, stamp);
            self.set_child_totals(index, totals);
        }
    }

    pub(super) fn child(&self, index: usize) -> Tree {
        let dirty = self.dirty_children[index].clone();
        dirty.map_or_else(|| Tree::Stored(self.stored_child(index)), Tree::Dirty)
    }

    pub(super) fn dirty_child(&self, index: usize) -> Option<&Arc<Page>> {
        self.dirty_children.get(index)?.as_ref()
    }

    pub(super) fn stored_child(&self, index: usize) -> BlockRef {
        let stored = BlockRef::decode(&self.raw(index).value[Totals::BYTES..CHILD_BYTES]);
        stored.expect("its length was checked")
    }

    /// Runs `edit` on a child, which is out of the page meanwhile so that it can be changed in place.
    pub(super) fn edit_child<T>(&mut self, index: usize, edit: impl FnOnce(&mut Tree) -> T) -> T {
        let taken = self.dirty_children[index].take();
        let mut child = taken.map_or_else(|| Tree::Stored(self.stored_child(index)), Tree::Dirty);
        let result = edit(&mut child);
        if let Tree::Dirty(page) = child {
            self.dirty_children[index] = Some(page);
        }
        result
    }

    /// Refers to a child by its address, and lets go of it, if it has been written.
    pub(super) fn settle_child(&mut self, index: usize) {
        let written = self.dirty_children[index].take_if(|child| child.stored.get().is_some());
        let Some(Address { block, filter }) = written.as_ref().and_then(|child| child.stored.get())
        else {
            return;
        };
        let value = [&self.child_totals(index).encode()[..], &block.encode()].concat();
        let (key, stamp) = (self.raw(index).key.to_vec(), self.raw(index).stamp);
        self.put(Ok(index), Entry { key: &key, stamp, value: &value }, filter);
    }

    pub(super) fn insert_child(
        &mut self,
        index: usize,
        key: &[u8],
        child: Arc<Page>,
        weigh: Weigh,
    ) {
        self.put(Err(index), Entry { key, stamp: 0, value: &[0; CHILD_BYTES] }, &[]);
        self.dirty_children[index] = Some(child);
        self.refresh(index, weigh);
    }
}
