//! Migrates a tree of format 2, whose inner pages have no [`Totals`].
//!
//! The leaves are read and stay where they are. The inner pages are written anew, beside the old ones, so the last
//! checkpoint stands until the next.

use std::io;

use super::{Access, BlockRef, Entry, Pager, Space, Totals, Tree, Weigh, page::Page};

impl Tree {
    /// Adds the totals, if this stored tree lacks them. `replaced` is told of each page that it uses no more.
    pub fn add_totals(
        &mut self,
        pager: &Pager,
        weigh: Weigh,
        replaced: &mut impl FnMut(BlockRef),
    ) -> io::Result<()> {
        if let Self::Stored(root) = self {
            *root = with_totals(pager, *root, weigh, replaced)?.0;
        }
        Ok(())
    }
}

fn with_totals(
    pager: &Pager,
    stored: BlockRef,
    weigh: Weigh,
    replaced: &mut impl FnMut(BlockRef),
) -> io::Result<(BlockRef, Totals)> {
    let old = pager.page(stored, Access::Uncached)?;
    if !old.lacks_totals() {
        return Ok((stored, old.totals(0..old.len(), weigh)));
    }
    let mut new = Page::new(false, 0);
    for index in 0..old.len() {
        let entry = old.entry(index);
        let (child, totals) = with_totals(pager, BlockRef::decode(entry.value)?, weigh, replaced)?;
        let value = [&totals.encode()[..], &child.encode()].concat();
        new.insert(index, Entry { value: &value, ..entry });
    }
    replaced(stored);
    Ok((pager.write(Space::Checkpoints, new.encoded())?, new.totals(0..new.len(), weigh)))
}
