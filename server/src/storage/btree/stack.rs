//! Stacks: where scattered writes wait, so that many share one page write. This is the buffer of a Bε-tree.
//!
//! A stack takes the place of a twig, which becomes its *base*. Writes go to *layers* of [deltas](super::delta) above
//! that. Each layer is sorted and covers all of the twig's keys; the newest entry for a key hides the others.
//!
//! ```text
//!   stack --+-- layer 2, dirty:   [ c' m' t' ]
//!           +-- layer 1, stored:  [ a' f' ] [ m" x removed ]
//!           +-- base, stored:     twig -> [ a b c ] [ f g m ] [ t x z ] ...
//! ```
//!
//! A stored layer is not changed: the next write begins another. The leaves' [filters](super::children) keep a search
//! to one leaf however many layers there are. Once the layers hold about half as many entries as the base, a
//! *compaction* merges them into a new twig. So each write is stored about four times, where a write in place stores the
//! two dozen entries of its leaf.

use std::{io, mem, sync::Arc};

use xxhash_rust::xxh3::xxh3_64;

use super::{
    Access, Editor, Entry, PAGE_BYTES, Totals, Tree, Weigh,
    children::fingerprint,
    delta::Delta,
    editor::{Habit, Write},
    page::{Kind, Page, separator},
};

/// A smaller twig is changed in place, since a delta would save little.
const LEAST_LEAVES: usize = 16;
/// A stack is compacted at about this many layers, since a scan reads them all,
const LAYERS: u64 = 16;
/// or at about this many deltas.
const DELTAS: u64 = 64;
/// This many removals count as much as the whole base, which bounds the removed keys that a scan has to pass.
const REMOVALS: u64 = 1024;
/// Compaction leaves some room in each leaf, so that a value that grows a little does not split it.
const PACKED_BYTES: usize = PAGE_BYTES / 16 * 15;

impl Page {
    /// How many entries the layers have, where a removal may count for more.
    fn debt(&self) -> u32 {
        u32::from_le_bytes(*self.bytes[1..].first_chunk().expect("a stack has a debt"))
    }

    fn add_debt(&mut self, more: u64) {
        let debt = self.debt().saturating_add(more as u32);
        self.bytes[1..5].copy_from_slice(&debt.to_le_bytes());
    }

    fn base_keys(&self) -> u64 {
        self.child_totals(self.len() - 1).keys
    }

    fn is_due(&self, habit: Habit) -> bool {
        // Evenly spread writes would otherwise make all the stacks due at once.
        let percent = match habit {
            Habit::InPlaceUpTo(_) => {
                50 + xxh3_64(&self.raw(self.len() - 1).stamp.to_le_bytes()) % 100
            }
            Habit::Sparing => 200,
        };
        let exceeds = |count: u64, usual: u64| 100 * count >= usual * percent;
        exceeds(self.debt().into(), self.base_keys() / 2)
            || exceeds(self.len() as u64, DELTAS)
            || exceeds(self.len() as u64, LAYERS) && exceeds(self.layers().count() as u64, LAYERS)
    }
}

impl Editor {
    /// Puts a stack over the child at `index`, if that is a twig in which writing `key` would dirty another leaf.
    pub(super) fn stack_up(&mut self, page: &mut Page, index: usize, key: &[u8]) -> io::Result<()> {
        let needs_stack = |twig: &Page| {
            let is_own = |leaf: &Arc<Page>| leaf.epoch == self.epoch;
            twig.kind == Kind::Twig
                && twig.len() >= LEAST_LEAVES
                && !twig.dirty_child(twig.child_index(key)).is_some_and(is_own)
        };
        let is_needed = match page.dirty_child(index) {
            Some(child) => needs_stack(child),
            None => needs_stack(&*self.pager.page(page.stored_child(index), Access::Disk)?),
        };
        if is_needed {
            let mut stack = Page::new(Kind::Stack, self.epoch);
            stack.put(Err(0), Entry { key: &[], ..page.raw(index) }, &[]);
            stack.dirty_children[0] = page.dirty_children[index].take();
            page.dirty_children[index] = Some(self.adopt(stack));
        }
        Ok(())
    }

    /// Whether memory has the pages that a write of `key` would change. A search may pass a leaf that a write needs.
    pub fn can_write_at_once(&self, tree: &Tree, key: &[u8]) -> bool {
        let (mut next, mut may_stack) = (tree.clone(), false);
        loop {
            let page = match next.into_page(&self.pager, Access::Memory) {
                Ok(Some(page)) => page,
                other => return other.is_ok(),
            };
            match page.kind {
                Kind::Inner => may_stack = !self.writes_in_place(),
                Kind::Twig if !may_stack || page.len() < LEAST_LEAVES => {}
                _ => return true,
            }
            next = page.child(page.child_index(key));
        }
    }

    /// Adds the write to the top layer. Returns what the stack has gained, and a bound on the key's stamps in it.
    pub(super) fn write_in_stack(
        &mut self,
        stack: &mut Page,
        Write { entry, is_removal, weigh }: Write,
    ) -> io::Result<(Totals, u64)> {
        let load = &mut |stored| self.pager.page(stored, Access::Disk);
        let (hidden, bound) = match stack.find_below(entry.key, fingerprint(entry.key), load)? {
            None => (Totals::default(), entry.stamp),
            Some(newest) => {
                let is_present = !newest.page.is_removal(newest.index);
                let totals = is_present.then(|| Totals::of_one(weigh(newest.entry())));
                (totals.unwrap_or_default(), entry.stamp.max(newest.page.raw(newest.index).stamp))
            }
        };
        if is_removal && hidden.keys == 0 {
            return Ok((Totals::default(), 0));
        }
        let index = self.open_delta(stack, entry.key, weigh);
        let is_new = stack.edit_child(index, |child| {
            self.edit(child, |_, leaf| {
                Ok(leaf.put_change(entry, bound, Delta { is_removal, hidden }))
            })
        })?;
        let (own, debt) = match is_removal {
            true => (Totals::default(), stack.base_keys().div_ceil(REMOVALS)),
            false => (Totals::of_one(weigh(entry)), is_new.into()),
        };
        stack.note_write(index, bound, own - hidden);
        stack.add_debt(debt);
        self.split_child(stack, index, weigh)?;
        if stack.is_due(self.habit) {
            self.due.push(entry.key.to_vec());
        }
        Ok((own - hidden, bound))
    }

    /// The index of the delta that is to take `key`. It begins a layer, unless the top one is dirty or is small.
    fn open_delta(&mut self, stack: &mut Page, key: &[u8], weigh: Weigh) -> usize {
        let top = stack.layers().next().expect("a stack has a base");
        let index = stack.child_in(top.clone(), key);
        let is_small = |bytes: usize| top.len() == 1 && bytes < PAGE_BYTES / 2;
        let is_open = match stack.dirty_child(index) {
            _ if top.end == stack.len() => false,
            Some(delta) => delta.epoch == self.epoch || is_small(delta.bytes.len()),
            None => {
                let stored = stack.stored_child(index);
                is_small(stored.len as usize) && self.pager.page(stored, Access::Memory).is_ok()
            }
        };
        if is_open {
            return index;
        }
        stack.insert_child(0, &[], self.adopt(Page::new(Kind::Delta, self.epoch)), weigh);
        0
    }

    /// Whether writes have left stacks for [`Editor::compact_due`].
    pub fn has_due(&self) -> bool {
        !self.due.is_empty()
    }

    /// Compacts the stacks in `trees` that the writes since the last call have made due. `weigh` is given a tree's index.
    pub fn compact_due(&mut self, trees: &mut [Tree], weigh: fn(usize) -> Weigh) -> io::Result<()> {
        while let Some(key) = self.due.pop() {
            for (index, tree) in trees.iter_mut().enumerate() {
                if self.leads_to_due_stack(tree, &key) {
                    self.compact_below(tree, &key, weigh(index))?;
                    self.balance_root(tree, weigh(index))?;
                }
            }
        }
        Ok(())
    }

    /// A stack that has been stored meanwhile waits for its next write.
    fn leads_to_due_stack(&self, tree: &Tree, key: &[u8]) -> bool {
        let mut next = if let Tree::Dirty(root) = tree { Some(root) } else { None };
        while let Some(page) = next.filter(|page| page.kind == Kind::Inner) {
            next = page.dirty_child(page.child_index(key));
        }
        next.is_some_and(|page| page.kind == Kind::Stack && page.is_due(self.habit))
    }

    fn compact_below(&mut self, tree: &mut Tree, key: &[u8], weigh: Weigh) -> io::Result<()> {
        self.edit(tree, |editor, page| {
            if page.kind == Kind::Stack {
                return editor.compact(page, weigh);
            }
            let index = page.child_index(key);
            page.edit_child(index, |child| editor.compact_below(child, key, weigh))?;
            editor.balance_child(page, index, weigh)
        })
    }

    /// Turns a stack into a twig, which may be empty or too large.
    fn compact(&mut self, page: &mut Page, weigh: Weigh) -> io::Result<()> {
        let stack = Arc::new(mem::replace(page, Page::new(Kind::Twig, self.epoch)));
        let (pager, epoch) = (self.pager.clone(), self.epoch);
        let mut entries = Tree::Dirty(stack.clone()).range(&pager, Access::Once, &[], &[]);
        let mut lower_bound = Vec::new();
        entries.advance()?;
        while entries.current().is_some() {
            let mut leaf = Page::new(Kind::Leaf, epoch);
            leaf.bytes.reserve_exact(PAGE_BYTES - leaf.bytes.len());
            while let Some(entry) = entries.current().filter(|entry| {
                leaf.bytes.len() + entry.bytes() <= PACKED_BYTES
                    || leaf.len() < leaf.least_entries()
            }) {
                leaf.put(Err(leaf.len()), entry, &[]);
                entries.advance()?;
            }
            leaf.forget_order();
            let last = leaf.raw(leaf.len() - 1).key;
            let next = entries.current().map_or(&[][..], |next| separator(last, next.key)).to_vec();
            page.insert_child(page.len(), &lower_bound, self.adopt(leaf), weigh);
            lower_bound = next;
        }
        page.forget_order();

        let base = stack.child(stack.len() - 1).into_page(&pager, Access::Once)?;
        let was_cached = self.give_up_children(&base.expect("a child is not empty"));
        self.give_up_children(&stack);
        // Leaves that came from the engine go straight back, or they would crowd the deltas out of memory.
        if !was_cached {
            (0..page.len()).try_for_each(|index| self.write_child(page, index))?;
        }
        Ok(())
    }

    /// Returns whether they were all in memory.
    fn give_up_children(&mut self, page: &Page) -> bool {
        let uncached = (0..page.len()).filter(|&index| !self.give_up(page.child(index)));
        uncached.count() == 0
    }
}
