//! The change log: every version written, in timestamp order.
//!
//! Validation and watches read it from a snapshot on, and collection from the start up to the
//! watermark. Within a commit it is in key order. It is stored in blocks, so that it costs one engine write for a batch of commits and not one for each.

use std::{collections::VecDeque, io, ops::ControlFlow, sync::Arc};

use neap_proto::Timestamp;
use prost::Message;

use super::{Store, keys};
use crate::{
    engine::WriteBatch,
    pb::{Change, ChangeBlock},
};

/// A block ends once it takes this much memory. It also bounds one step of collection.
const BLOCK_BYTES: usize = 128 << 10;
const RECENT_BYTES: usize = 8 << 20;

impl Change {
    fn memory_bytes(&self) -> usize {
        size_of::<Self>() + self.key.len()
    }
}

impl ChangeBlock {
    fn last(&self) -> Timestamp {
        self.changes.last().map_or(0, |change| change.timestamp).into()
    }

    fn memory_bytes(&self) -> usize {
        self.changes.iter().map(Change::memory_bytes).sum()
    }
}

/// Cuts one apply's changes into blocks, and adds those to `writes`.
pub(super) fn write_blocks(changes: Vec<Change>, writes: &mut WriteBatch) -> Vec<ChangeBlock> {
    let mut blocks = Vec::new();
    let mut changes = changes.into_iter().peekable();
    while changes.peek().is_some() {
        let mut block = ChangeBlock::default();
        let mut bytes = 0;
        while let Some(change) = changes.next_if(|_| bytes < BLOCK_BYTES) {
            bytes += change.memory_bytes();
            block.changes.push(change);
        }
        block.changes.shrink_to_fit();
        let key = keys::changes(block.last(), blocks.len() as u32);
        writes.push((key, Some(block.encode_to_vec().into())));
        blocks.push(block);
    }
    blocks
}

/// The end of the change log, in memory.
pub(super) struct RecentChanges {
    /// Every change after this is in `blocks`.
    floor: Timestamp,
    blocks: VecDeque<Arc<ChangeBlock>>,
    bytes: usize,
}

impl RecentChanges {
    pub fn starting_after(floor: Timestamp) -> Self {
        Self { floor, blocks: VecDeque::new(), bytes: 0 }
    }

    pub fn push(&mut self, block: ChangeBlock) {
        self.bytes += block.memory_bytes();
        self.blocks.push_back(Arc::new(block));
        while self.bytes > RECENT_BYTES
            && let Some(oldest) = self.blocks.pop_front()
        {
            self.bytes -= oldest.memory_bytes();
            self.floor = oldest.last();
        }
    }

    fn after(&self, after: Timestamp) -> Option<Vec<Arc<ChangeBlock>>> {
        let first = self.blocks.partition_point(|block| block.last() <= after);
        (after >= self.floor).then(|| self.blocks.range(first..).cloned().collect())
    }
}

impl Store {
    /// Whether the changes later than `after` are all in memory.
    pub(super) fn has_recent_changes(&self, after: Timestamp) -> bool {
        after >= self.recent.read().floor
    }

    /// Visits the changes later than `after`, and perhaps a few more, if memory has them all. It never
    /// blocks.
    pub fn recent_changes_after(&self, after: Timestamp, visit: impl FnMut(&Change)) -> bool {
        let Some(blocks) = self.recent.read().after(after) else { return false };
        blocks.iter().flat_map(|block| &block.changes).for_each(visit);
        true
    }

    /// Visits the changes later than `after`, which must not be below the watermark, oldest first.
    pub(super) fn changes_after<B>(
        &self,
        after: Timestamp,
        mut visit: impl FnMut(&Change) -> ControlFlow<B>,
    ) -> io::Result<Option<B>> {
        let mut visit_block = |block: &ChangeBlock| {
            let mut later = block.changes.iter().filter(|change| change.timestamp > after.get());
            later.try_for_each(&mut visit).break_value()
        };
        let recent = self.recent.read().after(after);
        if let Some(blocks) = recent {
            return Ok(blocks.iter().find_map(|block| visit_block(block)));
        }
        let mut cursor =
            self.engine.range(&keys::changes(after.next(), 0), keys::CHANGES_END, false);
        while let Some((_, stored)) = cursor.next()? {
            if let Some(found) = visit_block(&super::decode(stored)?) {
                return Ok(Some(found));
            }
        }
        Ok(None)
    }
}
