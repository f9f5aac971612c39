//! The large values that an import has and nothing in it refers to: those that have just arrived, and those of the
//! versions that it has given up. A version that moves from the live table to the history finds its value here.

use std::{collections::HashMap, io, ops::Range};

use crate::{
    mvcc::walk::{Item, LargeValue},
    storage::btree::BlockRef,
};

/// A value that is given up past this many is fetched again if it is needed.
const KEPT: usize = 1 << 18;

#[derive(Default)]
pub(super) struct SpareValues {
    by_name: HashMap<u64, BlockRef, foldhash::fast::FixedState>,
    /// The ids of those that are not kept.
    freed: Vec<Range<u64>>,
}

impl SpareValues {
    pub fn has(&self, wanted: LargeValue) -> bool {
        self.by_name.get(&wanted.name).is_some_and(|own| own.is_copy_of(wanted.block))
    }

    pub fn take(&mut self, wanted: LargeValue) -> Option<BlockRef> {
        self.has(wanted).then(|| self.by_name.remove(&wanted.name)).flatten()
    }

    pub fn add(&mut self, name: u64, own: BlockRef) {
        if let Some(other) = self.by_name.insert(name, own) {
            self.free(other);
        }
    }

    /// Takes the value of an item that the import holds no more, if it has a large one.
    pub fn release(&mut self, item: Item) -> io::Result<()> {
        match item.large_value()? {
            Some(value) if self.by_name.len() < KEPT => self.add(value.name, value.block),
            Some(value) => self.free(value.block),
            None => {}
        }
        Ok(())
    }

    fn free(&mut self, block: BlockRef) {
        match self.freed.last_mut() {
            Some(run) if run.end == block.id => run.end = block.ids().end,
            _ => self.freed.push(block.ids()),
        }
    }

    /// The ids of them all.
    pub fn into_garbage(self) -> impl Iterator<Item = Range<u64>> {
        self.by_name.into_values().map(BlockRef::ids).chain(self.freed)
    }
}
