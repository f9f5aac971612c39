//! Migrates a tree of format 2, whose inner pages have no [totals](super::Totals) and no filters.
//!
//! The leaves are read and stay where they are. The inner pages are written anew, beside the old ones, so the last
//! checkpoint stands until the next.

use std::{io, sync::Arc};

use super::{
    Access, BlockRef, Pager, Space, Tree, Weigh,
    children::Address,
    page::{Kind, Page},
};

impl Tree {
    /// Migrates this stored tree, if it is of format 2. `replaced` is told of each page that it uses no more.
    pub fn migrate(
        &mut self,
        pager: &Pager,
        weigh: Weigh,
        replaced: &mut impl FnMut(BlockRef),
    ) -> io::Result<()> {
        if let Self::Stored(root) = self {
            *root = migrated(pager, *root, weigh, replaced)?.1;
        }
        Ok(())
    }
}

/// The page as format 3 has it, and where that is stored.
fn migrated(
    pager: &Pager,
    stored: BlockRef,
    weigh: Weigh,
    replaced: &mut impl FnMut(BlockRef),
) -> io::Result<(Arc<Page>, BlockRef)> {
    let old = pager.page(stored, Access::Uncached)?;
    if old.kind != Kind::InnerWithoutTotals {
        return Ok((old, stored));
    }
    let mut new = None;
    for index in 0..old.len() {
        let entry = old.raw(index);
        let (child, block) = migrated(pager, BlockRef::decode(entry.value)?, weigh, replaced)?;
        child.stored.get_or_init(|| Address { block, filter: child.filter() });
        let kind = if child.is_leaf() { Kind::Twig } else { Kind::Inner };
        let new = new.get_or_insert_with(|| Page::new(kind, 0));
        new.insert_child(index, entry.key, child, weigh);
        new.settle_child(index);
    }
    replaced(stored);
    let new = new.expect("a page has an entry");
    let block = pager.write(Space::Checkpoints, &new.bytes)?;
    Ok((Arc::new(new), block))
}
