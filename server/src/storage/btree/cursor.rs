//! Walks a range of a tree, in either direction.

use std::{io, ops::Range, sync::Arc};

use super::{
    Access, Entry, Pager, Tree,
    page::{Kind, Page},
};

pub(crate) struct Cursor<'a> {
    query: Query<'a>,
    /// The root, until the first step.
    root: Tree,
    path: Path,
    /// While it is in a [stack](super::stack), a path in each layer that has entries left. They are ordered by the
    /// key that each is at, and then newest first, so the first is at the current entry.
    layers: Vec<(usize, Path)>,
}

#[derive(Clone, Copy)]
struct Query<'a> {
    pager: &'a Pager,
    access: Access,
    start: &'a [u8],
    /// Empty for no end.
    end: &'a [u8],
    reverse: bool,
    least_stamp: u64,
}

#[derive(Default)]
struct Path {
    /// From the top down, each page with its entries that are still to be visited.
    pages: Vec<(Arc<Page>, Range<usize>)>,
    /// The current entry, in the last page.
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
        let query = Query { pager, access, start, end, reverse: false, least_stamp: 0 };
        Cursor { query, root: self.clone(), path: Path::default(), layers: Vec::new() }
    }
}

impl Cursor<'_> {
    pub fn reverse(self, reverse: bool) -> Self {
        Self { query: Query { reverse, ..self.query }, ..self }
    }

    /// Leaves out the entries whose stamps are not above `stamp`, and the pages that hold only such.
    pub fn later_than(self, stamp: u64) -> Self {
        Self { query: Query { least_stamp: stamp.saturating_add(1), ..self.query }, ..self }
    }

    /// Moves to the next entry, or at first to the first.
    pub fn advance(&mut self) -> io::Result<()> {
        loop {
            if !self.layers.is_empty() {
                self.pass_key()?;
            } else {
                let root = std::mem::take(&mut self.root);
                let Some(stack) = self.path.advance(self.query, root)? else { return Ok(()) };
                self.enter(&stack)?;
            }
            if self.layers.first().is_some_and(|(_, newest)| newest.is_wanted(self.query)) {
                return Ok(());
            }
        }
    }

    /// The entry that it is at; `None` past the end.
    pub fn current(&self) -> Option<Entry<'_>> {
        self.layers.first().map_or(&self.path, |(_, newest)| newest).current()
    }

    pub fn next(&mut self) -> io::Result<Option<Entry<'_>>> {
        self.advance().map(|()| self.current())
    }

    fn enter(&mut self, stack: &Arc<Page>) -> io::Result<()> {
        for (age, layer) in stack.layers().enumerate() {
            let places = stack.places(layer, self.query.start, self.query.end);
            self.layers.insert(0, (age, Path { pages: vec![(stack.clone(), places)], index: 0 }));
            self.advance_layer(0)?;
        }
        Ok(())
    }

    /// Moves every layer past the current key.
    fn pass_key(&mut self) -> io::Result<()> {
        while matches!(&self.layers[..], [(_, newest), (_, older), ..] if newest.key() == older.key())
        {
            self.advance_layer(1)?;
        }
        self.advance_layer(0)
    }

    /// Advances the layer at `place`, and moves it back to where it then belongs.
    fn advance_layer(&mut self, mut place: usize) -> io::Result<()> {
        self.layers[place].1.advance(self.query, Tree::Empty)?;
        if self.layers[place].1.pages.is_empty() {
            self.layers.remove(place);
            return Ok(());
        }
        while let [(age, path), (next_age, next), ..] = &self.layers[place..] {
            let order = path.key().cmp(next.key());
            if (if self.query.reverse { order.reverse() } else { order })
                .then(age.cmp(next_age))
                .is_lt()
            {
                break;
            }
            self.layers.swap(place, place + 1);
            place += 1;
        }
        Ok(())
    }
}

impl Path {
    /// Descends into `next`, and moves on to an entry of a leaf. If it meets a stack first, it returns that.
    fn advance(&mut self, query: Query, mut next: Tree) -> io::Result<Option<Arc<Page>>> {
        loop {
            match std::mem::take(&mut next).into_page(query.pager, query.access)? {
                Some(stack) if stack.kind == Kind::Stack => return Ok(Some(stack)),
                Some(page) => {
                    let places = page.places(0..page.len(), query.start, query.end);
                    self.pages.push((page, places));
                }
                None => {}
            }
            let Some((page, unvisited)) = self.pages.last_mut() else { return Ok(None) };
            match if query.reverse { unvisited.next_back() } else { unvisited.next() } {
                None => drop(self.pages.pop()),
                Some(index)
                    if query.least_stamp > 0 && page.raw(index).stamp < query.least_stamp => {}
                Some(index) if page.is_leaf() => {
                    self.index = index;
                    return Ok(None);
                }
                Some(index) => next = page.child(index),
            }
        }
    }

    fn current(&self) -> Option<Entry<'_>> {
        self.pages.last().map(|(page, _)| page.entry(self.index))
    }

    fn key(&self) -> &[u8] {
        self.pages.last().map_or(&[], |(page, _)| page.raw(self.index).key)
    }

    /// A delta is visited for the stamps that it hides too, so its own may be too early.
    fn is_wanted(&self, query: Query) -> bool {
        self.pages.last().is_some_and(|(page, _)| {
            page.kind == Kind::Leaf
                || !page.is_removal(self.index) && page.entry(self.index).stamp >= query.least_stamp
        })
    }
}
