//! Changes trees, and keeps account of the pages that this dirties and replaces.
//!
//! An *epoch* runs from one checkpoint's start to the next. A dirty page of an earlier epoch is *frozen*:
//! the checkpoint is writing it, so a change copies it just as it would a stored page.

use std::{io, sync::Arc};

use super::{Access, BlockRef, Entry, Pager, Space, Totals, Tree, Weigh, Written, page::Page};

/// The one writer of the trees on a [`Pager`].
pub(crate) struct Editor {
    pager: Arc<Pager>,
    epoch: u64,
    /// The memory that this epoch's dirty pages take.
    dirty_bytes: usize,
    /// The stored pages that it has replaced.
    replaced: Vec<BlockRef>,
    /// The frozen ones, which may have no id yet.
    replaced_frozen: Vec<Arc<Page>>,
}

impl Editor {
    pub fn new(pager: Arc<Pager>) -> Self {
        Self { pager, epoch: 1, dirty_bytes: 0, replaced: Vec::new(), replaced_frozen: Vec::new() }
    }

    pub fn dirty_bytes(&self) -> usize {
        self.dirty_bytes
    }

    /// Adds the entry, or replaces the one with its key.
    pub fn insert(&mut self, tree: &mut Tree, entry: Entry, weigh: Weigh) -> io::Result<()> {
        self.insert_below(tree, entry, weigh)?;
        self.balance_root(tree, weigh)
    }

    /// Removes the entry with this key. If there is none, pages are dirtied for nothing.
    pub fn remove(&mut self, tree: &mut Tree, key: &[u8], weigh: Weigh) -> io::Result<()> {
        self.remove_below(tree, key, weigh)?;
        self.balance_root(tree, weigh)
    }

    /// Returns what the tree has gained.
    fn insert_below(&mut self, tree: &mut Tree, entry: Entry, weigh: Weigh) -> io::Result<Totals> {
        self.edit(tree, |editor, page| {
            if page.is_leaf() {
                let mut gained = Totals::of_one(weigh(entry));
                match page.search(entry.key) {
                    Ok(index) => {
                        gained = gained - Totals::of_one(weigh(page.entry(index)));
                        page.replace(index, entry);
                    }
                    Err(index) => page.insert(index, entry),
                }
                return Ok(gained);
            }
            let index = page.child_index(entry.key);
            page.set_stamp(index, entry.stamp.max(page.entry(index).stamp));
            let gained =
                page.edit_child(index, |child| editor.insert_below(child, entry, weigh))?;
            page.set_child_totals(index, page.child_totals(index) + gained);
            editor.split_child(page, index, weigh).map(|()| gained)
        })
    }

    /// Returns what the tree has lost.
    fn remove_below(&mut self, tree: &mut Tree, key: &[u8], weigh: Weigh) -> io::Result<Totals> {
        self.edit(tree, |editor, page| {
            if page.is_leaf() {
                let Ok(index) = page.search(key) else { return Ok(Totals::default()) };
                let lost = Totals::of_one(weigh(page.entry(index)));
                page.remove(index);
                return Ok(lost);
            }
            let index = page.child_index(key);
            let lost = page.edit_child(index, |child| editor.remove_below(child, key, weigh))?;
            page.set_child_totals(index, page.child_totals(index) - lost);
            match page.dirty_child(index).is_some_and(|child| child.is_underfull()) {
                true => editor.merge_children(page, index.min(page.len() - 2), weigh)?,
                // A merge further down can leave a longer separator than it found.
                false => editor.split_child(page, index, weigh)?,
            }
            Ok(lost)
        })
    }

    /// Splits a child that has just been changed until no part is too large.
    fn split_child(&mut self, page: &mut Page, index: usize, weigh: Weigh) -> io::Result<()> {
        while page.dirty_child(index).is_some_and(|child| child.is_overfull()) {
            let (separator, right) =
                page.edit_child(index, |child| self.edit(child, |_, child| Ok(child.split())))?;
            self.dirty_bytes += right.memory_bytes();
            page.refresh(index, weigh);
            page.insert_child(index + 1, &separator, Arc::new(right), weigh);
            self.split_child(page, index + 1, weigh)?;
        }
        Ok(())
    }

    /// Joins the child at `left` and the next.
    fn merge_children(&mut self, page: &mut Page, left: usize, weigh: Weigh) -> io::Result<()> {
        let separator = page.entry(left + 1).key.to_vec();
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

    /// Adds a level above a root that is too large, or takes away one that has a single child.
    fn balance_root(&mut self, tree: &mut Tree, weigh: Weigh) -> io::Result<()> {
        while let Tree::Dirty(root) = tree {
            if root.is_overfull() {
                let mut above = Page::new(false, self.epoch);
                above.insert_child(0, &[], root.clone(), weigh);
                *tree = Tree::Empty;
                self.split_child(&mut above, 0, weigh)?;
                self.dirty_bytes += above.memory_bytes();
                *tree = Tree::Dirty(Arc::new(above));
            } else if root.len() == usize::from(!root.is_leaf()) {
                let root = self.take(tree)?;
                *tree = if root.is_leaf() { Tree::Empty } else { root.child(0) };
            } else {
                break;
            }
        }
        Ok(())
    }

    /// Runs `change` on the top page of `tree`, which it first makes a dirty page of this epoch.
    fn edit<T>(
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
        Ok(match std::mem::take(tree) {
            Tree::Empty => Arc::new(Page::new(true, self.epoch)),
            Tree::Stored(stored) => {
                self.replaced.push(stored);
                self.pager.take_page(stored)?
            }
            Tree::Dirty(page) if page.epoch < self.epoch => {
                self.replaced_frozen.push(page.clone());
                page
            }
            Tree::Dirty(page) => {
                self.dirty_bytes -= page.memory_bytes();
                page
            }
        })
    }

    /// Ends the epoch, which freezes its dirty pages, and returns the pages that it replaced. No frozen
    /// page may be on its way to the engine.
    pub fn freeze(&mut self) -> Vec<BlockRef> {
        self.release_replaced();
        (self.epoch, self.dirty_bytes) = (self.epoch + 1, 0);
        std::mem::take(&mut self.replaced)
    }

    /// Lets go of the frozen pages that have been replaced, once their checkpoint has ended.
    pub fn release_replaced(&mut self) {
        for stored in self.replaced_frozen.drain(..).filter_map(|page| page.stored.get().copied()) {
            self.pager.forget(stored.id);
            self.replaced.push(stored);
        }
    }

    /// Has `tree` refer by id to the frozen pages that a checkpoint has written, so that it holds them no more.
    pub fn release_written(&mut self, tree: &mut Tree) -> io::Result<()> {
        let Tree::Dirty(page) = tree else { return Ok(()) };
        if let Some(&stored) = page.stored.get() {
            *tree = Tree::Stored(stored);
        } else if page.epoch == self.epoch && !page.is_leaf() {
            self.edit(tree, |editor, page| {
                (0..page.len()).try_for_each(|index| match page.dirty_child(index) {
                    Some(_) => page.edit_child(index, |child| editor.release_written(child)),
                    None => Ok(()),
                })
            })?;
        }
        Ok(())
    }

    /// Writes this epoch's pages, in key order from `hand`, until no more than `keep_bytes` are dirty.
    /// Returns the key to go on from; `None` at the end of the tree.
    pub fn spill(
        &mut self,
        tree: &mut Tree,
        hand: &[u8],
        keep_bytes: usize,
    ) -> io::Result<Option<Vec<u8>>> {
        let leaf = match tree {
            Tree::Dirty(page) if page.epoch == self.epoch => page.is_leaf(),
            _ => return Ok(None),
        };
        if !leaf {
            let stopped = self.edit(tree, |editor, page| {
                let first = page.child_index(hand);
                for index in first..page.len() {
                    if editor.dirty_bytes <= keep_bytes && index > first {
                        return Ok(Some(page.entry(index).key.to_vec()));
                    }
                    if page.dirty_child(index).is_some() {
                        let spill = |child: &mut Tree| editor.spill(child, hand, keep_bytes);
                        if let Some(next) = page.edit_child(index, spill)? {
                            return Ok(Some(next));
                        }
                    }
                }
                Ok(None)
            })?;
            if stopped.is_some() {
                return Ok(stopped);
            }
        }
        let page = tree.clone().into_page(&self.pager, Access::Memory)?.expect("it is dirty");
        if (0..page.len()).all(|index| page.dirty_child(index).is_none()) {
            let mut written = Written::default();
            let stored = self.pager.write_tree(tree, Space::Spills, &mut written, &mut |_| ())?;
            self.pager.cache_written(written);
            self.dirty_bytes -= page.memory_bytes();
            *tree = Tree::Stored(stored.expect("it is dirty"));
        }
        Ok(None)
    }
}
