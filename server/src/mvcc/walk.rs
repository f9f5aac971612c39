//! Goes through a whole checkpoint in bounded steps, reading past the cache: to copy it, or to scrub it.

use std::io;

use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::{
    Store,
    changes::{Change, READ_BYTES},
    state::{Reader, Table},
    version::{Stored, Value},
};
use crate::storage::btree::{Access, BlockRef, Entry};

const STEP_BYTES: usize = 256 << 10;
/// What visiting an item counts for, however small it is.
const ITEM_BYTES: usize = 64;

#[derive(Clone, Copy)]
pub(super) enum Item<'a> {
    Entry(Table, Entry<'a>),
    /// A record of the history.
    Change(&'a [u8]),
    /// A record of the journal of outcomes.
    Outcomes(&'a [u8]),
}

impl<'a> Item<'a> {
    /// A record of the journal at this place in [`Files::journals`](super::state::Files::journals).
    pub fn in_journal(journal: usize, record: &'a [u8]) -> Self {
        if journal == 0 { Self::Change(record) } else { Self::Outcomes(record) }
    }

    /// An entry's value, or a whole record. A reference to a large value is its last bytes.
    pub fn body(self) -> &'a [u8] {
        match self {
            Self::Entry(_, entry) => entry.value,
            Self::Change(record) | Self::Outcomes(record) => record,
        }
    }

    /// The large value that it refers to. Each has one such item.
    pub fn large_value(self) -> io::Result<Option<LargeValue>> {
        let (key, version) = match self {
            Self::Entry(Table::Live, entry) => (entry.key, Stored::in_entry(entry)?),
            Self::Change(record) => {
                let change = Change::decode(record)?;
                (change.key, change.replaced.unwrap_or_default())
            }
            _ => return Ok(None),
        };
        let Value::Block(block) = version.value else { return Ok(None) };
        let content = xxh3_64_with_seed(&block.encode()[size_of::<u64>()..], version.timestamp);
        Ok(Some(LargeValue { block, name: xxh3_64_with_seed(key, content) }))
    }

    /// Its size, without its large value.
    pub fn own_bytes(self) -> usize {
        self.body().len() + if let Self::Entry(_, entry) = self { entry.key.len() } else { 0 }
    }

    pub fn bytes(self) -> io::Result<usize> {
        Ok(self.own_bytes() + self.large_value()?.map_or(0, |value| value.block.len as usize))
    }
}

#[derive(Clone, Copy)]
pub(super) struct LargeValue {
    pub block: BlockRef,
    /// A hash of the key, the timestamp and the bytes. It is the same on every replica, which the block's id is not.
    pub name: u64,
}

/// How far a walk has got: through the tables in order, and then the journals.
#[derive(Clone, Default)]
pub(super) struct Walk {
    table: usize,
    key: Vec<u8>,
    offsets: [u64; 2],
}

impl Walk {
    /// Visits the next items. Returns false if they were the last.
    pub(super) fn step(
        &mut self,
        reader: Reader,
        mut visit: impl FnMut(Item) -> io::Result<()>,
    ) -> io::Result<bool> {
        let mut bytes = 0;
        let mut visit = |item: Item| {
            bytes += ITEM_BYTES + item.bytes()?;
            visit(item).map(|()| bytes >= STEP_BYTES)
        };
        while let Some(&table) = Table::ALL.get(self.table) {
            let start = std::mem::take(&mut self.key);
            let mut entries = reader.range(table, &start, &[]);
            while let Some(entry) = entries.next()? {
                if visit(Item::Entry(table, entry))? {
                    self.key = [entry.key, &[0]].concat();
                    return Ok(true);
                }
            }
            self.table += 1;
        }
        let journals = reader.files.journals().into_iter().zip(reader.state.journal_offsets());
        for (place, (journal, valid)) in journals.enumerate() {
            let unread = valid.start.max(self.offsets[place])..valid.end;
            let mut records = journal.records(unread, reader.access, READ_BYTES);
            while let Some(record) = records.next()? {
                self.offsets[place] = records.offset();
                if visit(Item::in_journal(place, &record))? {
                    return Ok(true);
                }
            }
        }
        Ok(false)
    }
}

impl Store {
    /// Reads and checks about 256 KiB more of the last checkpoint. Returns how much; `None` at the end of a pass.
    pub fn scrub_step(&self) -> io::Result<Option<usize>> {
        let (state, mut walk) = (self.last_checkpoint(), self.scrub.lock());
        let reader = Reader { state: &state, files: &self.files, access: Access::Uncached };
        let mut bytes = 0;
        let check = |item: Item| {
            bytes += ITEM_BYTES + item.bytes()?;
            item.large_value()?.map_or(Ok(()), |value| self.files.pager.read(value.block).map(drop))
        };
        let more = walk.step(reader, check).inspect_err(|error| self.note_damage(error));
        if !matches!(more, Ok(true)) {
            *walk = Walk::default();
        }
        Ok(more?.then_some(bytes))
    }
}
