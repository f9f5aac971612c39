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
//! Left to the layer above: when to write a checkpoint, and when no reader needs a replaced page any more.

mod cursor;
mod editor;
mod format2;
mod page;
mod pager;
#[cfg(test)]
mod tests;
mod totals;

use std::{io, sync::Arc};

use self::page::Page;
pub(crate) use self::{
    cursor::Cursor,
    editor::Editor,
    page::Entry,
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

impl Tree {
    pub fn get(&self, pager: &Pager, access: Access, key: &[u8]) -> io::Result<Option<Found>> {
        let mut next = self.clone().into_page(pager, access)?;
        while let Some(page) = next {
            if page.is_leaf() {
                return Ok(page.search(key).ok().map(|index| Found { page, index }));
            }
            next = page.child(page.child_index(key)).into_page(pager, access)?;
        }
        Ok(None)
    }

    fn into_page(self, pager: &Pager, access: Access) -> io::Result<Option<Arc<Page>>> {
        match self {
            Self::Empty => Ok(None),
            Self::Stored(stored) => pager.page(stored, access).map(Some),
            Self::Dirty(page) => Ok(Some(page)),
        }
    }
}
