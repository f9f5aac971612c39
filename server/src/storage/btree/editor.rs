//! Changes trees, and keeps account of the pages that this dirties and replaces.
//!
//! An *epoch* runs from one checkpoint's start to the next. A dirty page of an earlier epoch is *frozen*:
//! the checkpoint is writing it, so a change copies it just as it would a stored page.

use std::{io, sync::Arc};

use super::{
    Access, BlockRef, Entry, Pager, Space, Totals, Tree, Weigh, Written,
    page::{Kind, Page},
};

/// When an [`Editor`] uses [stacks](super::stack).
#[derive(Clone, Copy)]
pub(crate) enum Habit {
    /// Only once this many bytes are dirty. A light load, or one on a few hot pages, then never makes a stack.
    InPlaceUpTo(usize),
    /// Always, and it compacts them late. That takes the least disk space while no replaced page can be removed.
    Sparing,
}

#[derive(Clone, Copy)]
pub(super) struct Write<'a> {
    pub entry: Entry<'a>,
    pub is_removal: bool,
    pub weigh: Weigh,
}

/// The one writer of the trees on a [`Pager`].
pub(crate) struct Editor {
    pub habit: Habit,
    pub(super) pager: Arc<Pager>,
    pub(super) epoch: u64,
    /// A key in each stack that is due for compaction.
    pub(super) due: Vec<Vec<u8>>,
    /// The memory that this epoch's dirty pages take.
    dirty_bytes: usize,
    /// The stored pages that it has replaced.
    replaced: Vec<BlockRef>,
    /// The frozen ones, which may have no id yet.
    replaced_frozen: Vec<Arc<Page>>,
}

impl Editor {
    pub fn new(pager: Arc<Pager>, habit: Habit) -> Self {
        let (due, replaced, replaced_frozen) = Default::default();
        Self { habit, pager, epoch: 1, due, dirty_bytes: 0, replaced, replaced_frozen }
    }

    pub fn dirty_bytes(&self) -> usize {
        self.dirty_bytes
    }

    /// Adds the entry, or replaces the one with its key.
    pub fn insert(&mut self, tree: &mut Tree, entry: Entry, weigh: Weigh) -> io::Result<()> {
        self.write_below(tree, Write { entry, is_removal: false, weigh })?;
        self.balance_root(tree, weigh)
    }

    /// Removes the entry with this key. If there is none, pages are dirtied for nothing.
    pub fn remove(&mut self, tree: &mut Tree, key: &[u8], weigh: Weigh) -> io::Result<()> {
        let entry = Entry { key, stamp: 0, value: &[] };
        self.write_below(tree, Write { entry, is_removal: true, weigh })?;
        self.balance_root(tree, weigh)
    }

    /// Returns what the tree has gained, and the stamp that its parents must cover.
    fn write_below(&mut self, tree: &mut Tree, write: Write) -> io::Result<(Totals, u64)> {
        let Write { entry, is_removal, weigh } = write;
        self.edit(tree, |editor, page| {
            match page.kind {
                Kind::Leaf => return Ok((write_in_leaf(page, write), entry.stamp)),
                Kind::Stack => return editor.write_in_stack(page, write),
                _ => {}
            }
            let index = page.child_index(entry.key);
            if page.kind == Kind::Inner && !editor.writes_in_place() {
                editor.stack_up(page, index, entry.key)?;
            }
            let (gained, stamp) =
                page.edit_child(index, |child| editor.write_below(child, write))?;
            page.note_write(index, stamp, gained);
            match is_removal {
                true => editor.balance_child(page, index, weigh)?,
                false => editor.split_child(page, index, weigh)?,
            }
            Ok((gained, stamp))
        })
    }

    pub(super) fn writes_in_place(&self) -> bool {
        matches!(self.habit, Habit::InPlaceUpTo(bytes) if self.dirty_bytes < bytes)
    }

    /// Removes, merges or splits a child that has just been changed, as its size asks.
    pub(super) fn balance_child(
        &mut self,
        page: &mut Page,
        index: usize,
        weigh: Weigh,
    ) -> io::Result<()> {
        let child = page.dirty_child(index).expect("it has just been changed");
        if child.len() == 0 {
            self.give_up(page.child(index));
            page.remove(index);
            Ok(())
        } else if child.is_underfull() && page.len() > 1 {
            self.merge_children(page, index.min(page.len() - 2), weigh)
        } else {
            // A merge further down can leave a longer separator than it found.
            self.split_child(page, index, weigh)
        }
    }

    /// Splits a child that has just been changed until no part is too large.
    pub(super) fn split_child(
        &mut self,
        page: &mut Page,
        index: usize,
        weigh: Weigh,
    ) -> io::Result<()> {
        while page.dirty_child(index).is_some_and(|child| child.is_overfull()) {
            let (separator, right) =
                page.edit_child(index, |child| self.edit(child, |_, child| Ok(child.split())))?;
            page.refresh(index, weigh);
            page.insert_child(index + 1, &separator, self.adopt(right), weigh);
            self.split_child(page, index + 1, weigh)?;
        }
        Ok(())
    }

    /// Joins the child at `left` and the next, unless one is a stack.
    fn merge_children(&mut self, page: &mut Page, left: usize, weigh: Weigh) -> io::Result<()> {
        for index in (left..left + 2).filter(|_| page.kind == Kind::Inner) {
            let child = page.child(index).into_page(&self.pager, Access::Disk)?;
            if child.is_some_and(|child| child.kind == Kind::Stack) {
                return Ok(());
            }
        }
        let separator = page.raw(left + 1).key.to_vec();
        let right = page.edit_child(left + 1, |child| self.take(child))?;
        page.remove(left + 1);
        page.edit_child(left, |child| {
            self.edit(child, |_, child| {
                child.merge(&separator, &right);
                Ok(())
            })
        })?;
        page.refresh(left, weigh);
        self.split_child(page, left, weigh)
    }

    /// Adds a level above a root that is too large, or takes away one that has at most one child.
    pub(super) fn balance_root(&mut self, tree: &mut Tree, weigh: Weigh) -> io::Result<()> {
        while let Tree::Dirty(root) = tree {
            if root.is_overfull() {
                let kind = if root.is_leaf() { Kind::Twig } else { Kind::Inner };
                let mut above = Page::new(kind, self.epoch);
                above.insert_child(0, &[], root.clone(), weigh);
                *tree = Tree::Empty;
                self.split_child(&mut above, 0, weigh)?;
                *tree = Tree::Dirty(self.adopt(above));
            } else if root.len() <= usize::from(!root.is_leaf()) {
                let root = self.take(tree)?;
                *tree = if root.len() == 0 { Tree::Empty } else { root.child(0) };
            } else {
                break;
            }
        }
        Ok(())
    }

    /// Counts a new page as dirty.
    pub(super) fn adopt(&mut self, page: Page) -> Arc<Page> {
        self.dirty_bytes += page.memory_bytes();
        Arc::new(page)
    }

    /// Runs `change` on the top page of `tree`, which it first makes a dirty page of this epoch.
    pub(super) fn edit<T>(
        &mut self,
        tree: &mut Tree,
        change: impl FnOnce(&mut Self, &mut Page) -> io::Result<T>,
    ) -> io::Result<T> {
        if !matches!(tree, Tree::Dirty(page) if page.epoch == self.epoch) {
            let mut shared = self.take(tree)?;
            let page = Arc::make_mut(&mut shared);
            (page.epoch, page.stored) = (self.epoch, Default::default());
            self.dirty_bytes += page.memory_bytes();
            *tree = Tree::Dirty(shared);
        }
        let Tree::Dirty(page) = tree else { unreachable!("it has just been made dirty") };
        let before = page.memory_bytes();
        let page = Arc::make_mut(page);
        let result = change(self, page);
        self.dirty_bytes = self.dirty_bytes + page.memory_bytes() - before;
        result
    }

    /// Takes the top page out of `tree`, as one that is being replaced.
    fn take(&mut self, tree: &mut Tree) -> io::Result<Arc<Page>> {
        let top = std::mem::take(tree);
        let page = top.clone().into_page(&self.pager, Access::Once)?;
        self.give_up(top);
        Ok(page.unwrap_or_else(|| Arc::new(Page::new(Kind::Leaf, self.epoch))))
    }

    /// Counts the top page of `tree` as replaced, without reading it. Returns whether it was in memory.
    pub(super) fn give_up(&mut self, tree: Tree) -> bool {
        match tree {
            Tree::Empty => {}
            Tree::Stored(stored) => {
                self.replaced.push(stored);
                return self.pager.forget(stored.id);
            }
            Tree::Dirty(page) if page.epoch < self.epoch => self.replaced_frozen.push(page),
            Tree::Dirty(page) => self.dirty_bytes -= page.memory_bytes(),
        }
        true
    }
}

/// Writing dirty pages.
impl Editor {
    /// Ends the epoch, which freezes its dirty pages, and returns the pages that it replaced. No frozen
    /// page may be on its way to the engine.
    pub fn freeze(&mut self) -> Vec<BlockRef> {
        self.release_replaced();
        (self.epoch, self.dirty_bytes) = (self.epoch + 1, 0);
        std::mem::take(&mut self.replaced)
    }

    /// Lets go of the frozen pages that have been replaced, once their checkpoint has ended.
    pub fn release_replaced(&mut self) {
        for page in self.replaced_frozen.drain(..) {
            if let Some(stored) = page.stored.get() {
                self.pager.forget(stored.block.id);
                self.replaced.push(stored.block);
            }
        }
    }

    /// Has `tree` refer by id to the frozen pages that a checkpoint has written, so that it holds them no more.
    pub fn release_written(&mut self, tree: &mut Tree) -> io::Result<()> {
        let Tree::Dirty(page) = tree else { return Ok(()) };
        if let Some(stored) = page.stored.get() {
            *tree = Tree::Stored(stored.block);
        } else if page.epoch == self.epoch && !page.is_leaf() {
            self.edit(tree, |editor, page| {
                (0..page.len()).try_for_each(|index| {
                    page.settle_child(index);
                    page.edit_child(index, |child| editor.release_written(child))
                })
            })?;
        }
        Ok(())
    }

    /// Writes this epoch's pages, in key order from `hand`, until no more than `keep_bytes` are dirty. The root stays.
    /// Returns the key to go on from; `None` at the end of the tree.
    pub fn spill(
        &mut self,
        tree: &mut Tree,
        hand: &[u8],
        keep_bytes: usize,
    ) -> io::Result<Option<Vec<u8>>> {
        let mut next = self.spill_below(tree, hand, keep_bytes)?;
        // A parent grows by its children's filters, which is counted only afterwards.
        while let Some(hand) = next.take_if(|_| self.dirty_bytes > keep_bytes) {
            next = self.spill_below(tree, &hand, keep_bytes)?;
        }
        Ok(next)
    }

    fn spill_below(
        &mut self,
        tree: &mut Tree,
        hand: &[u8],
        keep_bytes: usize,
    ) -> io::Result<Option<Vec<u8>>> {
        if !matches!(tree, Tree::Dirty(page) if page.epoch == self.epoch && !page.is_leaf()) {
            return Ok(None);
        }
        self.edit(tree, |editor, page| {
            // A stack goes whole, since its children are not in key order.
            let (first, hand, keep_bytes) = match page.kind {
                Kind::Stack => (0, &[][..], 0),
                _ => (page.child_index(hand), hand, keep_bytes),
            };
            for index in first..page.len() {
                if editor.dirty_bytes <= keep_bytes && index > first {
                    return Ok(Some(page.raw(index).key.to_vec()));
                }
                let spill = |child: &mut Tree| editor.spill_below(child, hand, keep_bytes);
                if let Some(next) = page.edit_child(index, spill)? {
                    return Ok(Some(next));
                }
                editor.write_child(page, index)?;
            }
            Ok(None)
        })
    }

    /// Writes the child at `index`, if it is of this epoch and has no dirty child of its own.
    pub(super) fn write_child(&mut self, page: &mut Page, index: usize) -> io::Result<()> {
        let is_ready = |child: &&Arc<Page>| {
            child.epoch == self.epoch && child.dirty_children.iter().all(Option::is_none)
        };
        if let Some(child) = page.dirty_child(index).filter(is_ready) {
            let mut written = Written::default();
            self.pager.write_page(child, Space::Spills, &mut written, &mut |_| ())?;
            self.pager.cache_written(written);
            self.dirty_bytes -= child.memory_bytes();
            page.settle_child(index);
        }
        Ok(())
    }
}

/// Returns what the leaf has gained.
fn write_in_leaf(leaf: &mut Page, Write { entry, is_removal, weigh }: Write) -> Totals {
    let place = leaf.search(entry.key);
    let before = place.map(|index| Totals::of_one(weigh(leaf.entry(index)))).unwrap_or_default();
    if is_removal {
        place.into_iter().for_each(|index| leaf.remove(index));
        return Totals::default() - before;
    }
    leaf.put(place, entry, &[]);
    Totals::of_one(weigh(entry)) - before
}
