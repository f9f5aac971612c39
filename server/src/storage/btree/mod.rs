//! Sorted tables as copy-on-write B+ trees, whose pages are records of an [`Engine`](crate::storage::engine::Engine).
//!
//! A stored page never changes. A write copies the pages from its leaf up to the root, and the copies are
//! *dirty*: they are changed in place, in memory, until they are written under new ids.
//!
//! ```text
//!   the last checkpoint            now
//!        root 7                   root (dirty)
//!       /      \                 /     \
//!   leaf 5    leaf 6  <---------'     leaf (dirty): a copy of 5, with the new write
//! ```
//!
//! Three things follow.
//! - A clone of a [`Tree`] is a snapshot, and costs nothing until the next write.
//! - A crash loses only dirty pages. The stored root still leads to a whole, older tree.
//! - A parent holds a hash of each child, so this is a Merkle tree. A page that is altered, lost or out of
//!   date is noticed when it is read, before anything depends on it.
//!
//! Each entry has a *stamp*, and a parent knows a bound on the stamps under each child. So a [`Cursor`]
//! finds the entries later than some stamp without visiting the others. A parent also knows each child's
//! [`Totals`], so a range is counted without visiting it.
//!
//! A write in place costs a whole page at the next checkpoint. So once an epoch has dirtied many pages, scattered
//! writes go to [stacks](stack) of deltas instead, where many of them share one page.
//!
//! Left to the layer above: when to write a checkpoint, and when no reader needs a replaced page any more.

mod children;
mod cursor;
mod delta;
mod editor;
mod format2;
mod page;
mod pager;
mod slots;
mod stack;
#[cfg(test)]
mod tests;
mod totals;

use std::{io, sync::Arc};

use self::{children::fingerprint, page::Page};
pub(crate) use self::{
    cursor::Cursor,
    editor::{Editor, Habit},
    page::{Entry, PAGE_BYTES},
    pager::{Access, BlockRef, Pager, Space, Written, would_block},
    totals::{Totals, Weigh},
};

/// A table, or a subtree of one, by its top page.
#[derive(Clone, Default)]
pub(crate) enum Tree {
    #[default]
    Empty,
    Stored(BlockRef),
    Dirty(Arc<Page>),
}

/// An entry, with the page that it lies in.
pub(crate) struct Found {
    page: Arc<Page>,
    index: usize,
}

impl Found {
    pub fn entry(&self) -> Entry<'_> {
        self.page.entry(self.index)
    }
}

/// Gives the page that a reference names.
type Load<'a> = &'a mut dyn FnMut(BlockRef) -> io::Result<Arc<Page>>;

impl Page {
    /// Searches the children of an inner page. The result may be a removal in a delta.
    fn find_below(&self, key: &[u8], print: [u8; 2], load: Load) -> io::Result<Option<Found>> {
        for layer in self.layers() {
            let index = self.child_in(layer, key);
            let found = match self.dirty_child(index) {
                Some(child) => find(child, key, print, load)?,
                None if !self.may_hold(index, print) => None,
                None => find(&load(self.stored_child(index))?, key, print, load)?,
            };
            if found.is_some() {
                return Ok(found);
            }
        }
        Ok(None)
    }
}

fn find(page: &Arc<Page>, key: &[u8], print: [u8; 2], load: Load) -> io::Result<Option<Found>> {
    match page.is_leaf() {
        true => Ok(page.search(key).ok().map(|index| Found { page: page.clone(), index })),
        false => page.find_below(key, print, load),
    }
}

impl Tree {
    pub fn get(&self, pager: &Pager, access: Access, key: &[u8]) -> io::Result<Option<Found>> {
        self.find(key, &mut |stored| pager.page(stored, access))
    }

    /// The first page that a search for `key` needs and the cache lacks.
    pub fn first_uncached(&self, pager: &Pager, key: &[u8]) -> Option<BlockRef> {
        let mut last = None;
        let load = &mut |stored| pager.page(*last.insert(stored), Access::Memory);
        self.find(key, load).err().and(last)
    }

    fn find(&self, key: &[u8], load: Load) -> io::Result<Option<Found>> {
        let found = match self {
            Self::Empty => None,
            Self::Stored(stored) => find(&load(*stored)?, key, fingerprint(key), load)?,
            Self::Dirty(page) => find(page, key, fingerprint(key), load)?,
        };
        Ok(found.filter(|found| !found.page.is_removal(found.index)))
    }

    fn into_page(self, pager: &Pager, access: Access) -> io::Result<Option<Arc<Page>>> {
        match self {
            Self::Empty => Ok(None),
            Self::Stored(stored) => pager.page(stored, access).map(Some),
            Self::Dirty(page) => Ok(Some(page)),
        }
    }
}
