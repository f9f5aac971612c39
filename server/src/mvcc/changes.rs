//! The change log: every version written, in timestamp order.
//!
//! Validation and watches read it from a snapshot on, and collection from the start up to the
//! watermark. Within a commit it is in key order. It is stored in blocks, so that it costs one engine write for a batch of commits and not one for each.

use std::{
    collections::VecDeque,
    io,
    ops::ControlFlow,
    sync::{Arc, OnceLock},
};

use bytes::Bytes;

use neap_proto::Timestamp;
use prost::Message;

use super::{Store, keys, staging::Splice};
use crate::pb::{Change, ChangeBlock};

/// A block ends once it takes this much memory. It also bounds one step of collection.
const BLOCK_BYTES: usize = 128 << 10;
const RECENT_BYTES: usize = 8 << 20;

impl Change {
    fn memory_bytes(&self) -> usize {
        size_of::<Self>() + self.key.len()
    }
}

/// A block in memory. It is decoded when it is first read, which most never are.
pub(super) struct Block {
    last: Timestamp,
    /// What it takes once decoded.
    memory_bytes: usize,
    encoded: Bytes,
    decoded: OnceLock<ChangeBlock>,
}

impl Block {
    fn changes(&self) -> &[Change] {
        let decode = || ChangeBlock::decode(self.encoded.clone()).expect("it was encoded here");
        &self.decoded.get_or_init(decode).changes
    }
}

/// Cuts one batch's changes into blocks, and adds those to `writes`.
pub(super) fn write_blocks(changes: Vec<Change>, writes: &mut Vec<Splice>) -> Vec<Block> {
    let mut blocks = Vec::new();
    let mut changes = changes.into_iter();
    while changes.len() > 0 {
        let mut block = ChangeBlock { changes: Vec::with_capacity(changes.len().min(256)) };
        let (mut memory_bytes, mut last) = (0, Timestamp::ZERO);
        while memory_bytes < BLOCK_BYTES
            && let Some(change) = changes.next()
        {
            (memory_bytes, last) = (memory_bytes + change.memory_bytes(), change.timestamp.into());
            block.changes.push(change);
        }
        let encoded = Bytes::from(block.encode_to_vec());
        writes.push((keys::changes(last, blocks.len() as u32), 0, encoded.clone()));
        blocks.push(Block {
            last,
            memory_bytes: memory_bytes + size_of::<Block>(),
            encoded,
            decoded: OnceLock::new(),
        });
    }
    blocks
}

/// The end of the change log, in memory.
pub(super) struct RecentChanges {
    /// Every change after this is in `blocks`.
    floor: Timestamp,
    blocks: VecDeque<Arc<Block>>,
    bytes: usize,
}

impl RecentChanges {
    pub fn starting_after(floor: Timestamp) -> Self {
        Self { floor, blocks: VecDeque::new(), bytes: 0 }
    }

    pub fn push(&mut self, block: Block) {
        self.bytes += block.memory_bytes;
        self.blocks.push_back(Arc::new(block));
        while self.bytes > RECENT_BYTES
            && let Some(oldest) = self.blocks.pop_front()
        {
            self.bytes -= oldest.memory_bytes;
            self.floor = oldest.last;
        }
    }

    fn after(&self, after: Timestamp) -> Option<Vec<Arc<Block>>> {
        let first = self.blocks.partition_point(|block| block.last <= after);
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
        blocks.iter().flat_map(|block| block.changes()).for_each(visit);
        true
    }

    /// Visits the changes later than `after`, which must not be below the watermark, oldest first.
    pub(super) fn changes_after<B>(
        &self,
        after: Timestamp,
        mut visit: impl FnMut(&Change) -> ControlFlow<B>,
    ) -> io::Result<Option<B>> {
        let mut visit_block = |changes: &[Change]| {
            let mut later = changes.iter().filter(|change| change.timestamp > after.get());
            later.try_for_each(&mut visit).break_value()
        };
        let recent = self.recent.read().after(after);
        if let Some(blocks) = recent {
            return Ok(blocks.iter().find_map(|block| visit_block(block.changes())));
        }
        let mut cursor =
            self.records.range(&keys::changes(after.next(), 0), keys::CHANGES_END, false);
        while let Some((_, stored)) = cursor.next()? {
            if let Some(found) =
                visit_block(&super::decode::<ChangeBlock>(Bytes::copy_from_slice(stored))?.changes)
            {
                return Ok(Some(found));
            }
        }
        Ok(None)
    }
}
