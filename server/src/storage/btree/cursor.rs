//! Walks a range of a tree, in either direction.

use std::{io, ops::Range, sync::Arc};

use super::{Access, Entry, Pager, Tree, page::Page};

pub(crate) struct Cursor<'a> {
    pager: &'a Pager,
    access: Access,
    start: &'a [u8],
    /// Empty for no end.
    end: &'a [u8],
    reverse: bool,
    least_stamp: u64,
    /// The root, until the first step.
    root: Tree,
    /// From the root down, each page with its entries that are still to be visited.
    path: Vec<(Arc<Page>, Range<usize>)>,
    /// The current entry, in the last page of `path`.
    index: usize,
}

impl Tree {
    /// A cursor before the first of the entries from `start` up to but not including `end`. An empty `end`
    /// means no end.
    pub fn range<'a>(
        &self,
        pager: &'a Pager,
        access: Access,
        start: &'a [u8],
        end: &'a [u8],
    ) -> Cursor<'a> {
        let (root, path) = (self.clone(), Vec::new());
        Cursor { pager, access, start, end, reverse: false, least_stamp: 0, root, path, index: 0 }
    }
}

impl Cursor<'_> {
    pub fn reverse(self, reverse: bool) -> Self {
        Self { reverse, ..self }
    }

    /// Leaves out the entries whose stamps are not above `stamp`, and the pages that hold only such.
    pub fn later_than(self, stamp: u64) -> Self {
        Self { least_stamp: stamp.saturating_add(1), ..self }
    }

    /// Moves to the next entry, or at first to the first.
    pub fn advance(&mut self) -> io::Result<()> {
        if !matches!(self.root, Tree::Empty) {
            let root = std::mem::take(&mut self.root);
            self.descend(root)?;
        }
        while let Some((page, unvisited)) = self.path.last_mut() {
            match if self.reverse { unvisited.next_back() } else { unvisited.next() } {
                None => drop(self.path.pop()),
                Some(index)
                    if self.least_stamp > 0 && page.entry(index).stamp < self.least_stamp => {}
                Some(index) if page.is_leaf() => {
                    self.index = index;
                    break;
                }
                Some(index) => {
                    let child = page.child(index);
                    self.descend(child)?;
                }
            }
        }
        Ok(())
    }

    /// The entry that it is at; `None` past the end.
    pub fn current(&self) -> Option<Entry<'_>> {
        self.path.last().map(|(page, _)| page.entry(self.index))
    }

    pub fn next(&mut self) -> io::Result<Option<Entry<'_>>> {
        self.advance().map(|()| self.current())
    }

    fn descend(&mut self, tree: Tree) -> io::Result<()> {
        let Some(page) = tree.into_page(self.pager, self.access)? else { return Ok(()) };
        let places = page.places(self.start, self.end);
        self.path.push((page, places));
        Ok(())
    }
}
