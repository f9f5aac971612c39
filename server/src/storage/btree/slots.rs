//! The index of a page in memory: where each entry starts, and the *head* of its key.
//!
//! A head is the four bytes that follow the prefix which the page's keys share. A search compares heads, which lie side
//! by side, and reads an entry only on a tie. Otherwise each step of a search would miss the processor's cache.

use std::ops::Range;

/// A longer common prefix makes all the heads tie, which costs only time.
const PREFIX_BYTES: usize = 55;

#[derive(Clone, Copy)]
struct Slot {
    offset: u32,
    head: u32,
}

#[derive(Clone)]
pub(super) struct Slots {
    all: Vec<Slot>,
    /// Every key but the empty one begins with its first `prefix_len` bytes.
    prefix: [u8; PREFIX_BYTES],
    prefix_len: u8,
}

impl Slots {
    /// `key_at` gives the key at an offset.
    pub fn new<'a>(offsets: impl Iterator<Item = u32>, key_at: impl Fn(u32) -> &'a [u8]) -> Self {
        let all = offsets.map(|offset| Slot { offset, head: 0 }).collect();
        let mut slots = Self { all, prefix: [0; PREFIX_BYTES], prefix_len: 0 };
        slots.choose_prefix(key_at);
        slots
    }

    fn choose_prefix<'a>(&mut self, key_at: impl Fn(u32) -> &'a [u8]) {
        let keys = self.offsets().map(&key_at).filter(|key| !key.is_empty());
        let keys = keys.map(|key| &key[..key.len().min(PREFIX_BYTES)]);
        let prefix = keys.reduce(common_prefix).unwrap_or_default();
        self.prefix[..prefix.len()].copy_from_slice(prefix);
        self.prefix_len = prefix.len() as u8;
        for index in 0..self.len() {
            self.all[index].head = self.head(key_at(self.all[index].offset));
        }
    }

    fn prefix(&self) -> &[u8] {
        &self.prefix[..self.prefix_len.into()]
    }

    /// A greater key never has a lesser head. Of the keys in the page, only the empty one has 0.
    fn head(&self, key: &[u8]) -> u32 {
        match key.strip_prefix(self.prefix()) {
            _ if key.is_empty() => 0,
            Some(rest) => {
                u32::from_be_bytes([0, 1, 2, 3].map(|at| *rest.get(at).unwrap_or(&0))).max(1)
            }
            None if key < self.prefix() => 0,
            None => u32::MAX,
        }
    }

    pub fn len(&self) -> usize {
        self.all.len()
    }

    pub fn memory_bytes(&self) -> usize {
        size_of::<Slot>() * self.all.capacity()
    }

    pub fn offset(&self, index: usize) -> Option<usize> {
        self.all.get(index).map(|slot| slot.offset as usize)
    }

    pub fn offsets(&self) -> impl Iterator<Item = u32> {
        self.all.iter().map(|slot| slot.offset)
    }

    pub fn has_empty_key(&self, index: usize) -> bool {
        self.all[index].head == 0
    }

    /// As [`slice::binary_search`], among the sorted entries in `places`.
    pub fn search<'a>(
        &self,
        places: Range<usize>,
        key: &[u8],
        key_at: impl Fn(u32) -> &'a [u8],
    ) -> Result<usize, usize> {
        let (head, slots) = (self.head(key), &self.all[places.clone()]);
        let first = slots.partition_point(|slot| slot.head < head);
        let ties = slots[first..].partition_point(|slot| slot.head == head);
        let compare = |slot: &Slot| key_at(slot.offset).cmp(key);
        let place = |index| places.start + first + index;
        slots[first..first + ties].binary_search_by(compare).map(place).map_err(place)
    }

    /// Adds a slot, whose key is yet to be [noted](Slots::note_key).
    pub fn insert(&mut self, index: usize, offset: usize) {
        self.all.insert(index, Slot { offset: offset as u32, head: 0 });
    }

    pub fn remove(&mut self, index: usize) {
        self.all.remove(index);
    }

    /// Follows a change to the key at `index`.
    pub fn note_key<'a>(&mut self, index: usize, key_at: impl Fn(u32) -> &'a [u8]) {
        let key = key_at(self.all[index].offset);
        let has_prefix = self.all.iter().any(|slot| slot.head != 0);
        match key.is_empty() || has_prefix && key.starts_with(self.prefix()) {
            true => self.all[index].head = self.head(key),
            false => self.choose_prefix(key_at),
        }
    }

    /// Follows a change in the length of the entry at `index`.
    pub fn resize(&mut self, index: usize, from_bytes: usize, to_bytes: usize) {
        for slot in &mut self.all[index + 1..] {
            slot.offset = slot.offset + to_bytes as u32 - from_bytes as u32;
        }
    }
}

pub(super) fn common_prefix<'a>(one: &'a [u8], other: &[u8]) -> &'a [u8] {
    &one[..one.iter().zip(other).take_while(|(a, b)| a == b).count()]
}

#[cfg(test)]
mod tests {
    use proptest::{collection::vec, prelude::*, sample::select};

    use crate::{
        arbitrary::seeded,
        storage::btree::{Entry, Page, page::Kind},
    };

    fn any_key() -> impl Strategy<Value = Vec<u8>> {
        let rest = vec(select(vec![0, 1, 7, 0xff]), 0..7);
        (select(vec![0, 3, 3, 3, 54, 70]), rest).prop_map(|(n, rest)| [vec![7; n], rest].concat())
    }

    proptest! {
        #![proptest_config(seeded(512))]

        #[test]
        fn a_search_by_heads_agrees_with_one_by_keys(keys in vec(any_key(), 1..30)) {
            let (mut page, mut sorted) = (Page::new(Kind::Leaf, 0), Vec::new());
            for key in &keys {
                let place = sorted.binary_search(key);
                prop_assert_eq!(page.search(key), place);
                page.put(place, Entry { key, stamp: 0, value: &[] }, &[]);
                place.err().inspect(|&index| sorted.insert(index, key.clone()));
            }
        }
    }
}
