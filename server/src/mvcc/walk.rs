//! Goes through a whole checkpoint in bounded steps, reading past the cache: to copy it, or to scrub it.

use std::io;

use super::{
    Store,
    changes::{Change, READ_BYTES},
    state::{Reader, Table},
    version::{Stored, Value},
};
use crate::storage::btree::{Access, BlockRef, Entry};

const STEP_BYTES: usize = 256 << 10;

#[derive(Clone, Copy)]
pub(super) enum Item<'a> {
    Entry(Table, Entry<'a>),
    /// A record of the history.
    Change(&'a [u8]),
    /// A record of the journal of outcomes.
    Outcomes(&'a [u8]),
}

impl Item<'_> {
    /// The large value that it refers to. Each has one such item.
    pub fn block(self) -> io::Result<Option<BlockRef>> {
        let version = match self {
            Self::Entry(Table::Live, entry) => Stored::in_entry(entry)?,
            Self::Change(record) => Change::decode(record)?.replaced.unwrap_or_default(),
            _ => return Ok(None),
        };
        Ok(if let Value::Block(block) = version.value { Some(block) } else { None })
    }

    fn bytes(self) -> io::Result<usize> {
        let own = match self {
            Self::Entry(_, entry) => entry.key.len() + entry.value.len(),
            Self::Change(record) | Self::Outcomes(record) => record.len(),
        };
        Ok(64 + own + self.block()?.map_or(0, |block| block.len as usize))
    }
}

/// How far a walk has got: through the tables in order, and then the journals.
#[derive(Default)]
pub(super) struct Walk {
    table: usize,
    key: Vec<u8>,
    history: u64,
    outcomes: u64,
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
            bytes += item.bytes()?;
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
        let (files, state) = (reader.files, reader.state);
        for (is_history, journal, valid, next) in [
            (true, &files.history, &state.history, &mut self.history),
            (false, &files.outcomes, &state.outcomes, &mut self.outcomes),
        ] {
            let mut records =
                journal.records(valid.start.max(*next)..valid.end, reader.access, READ_BYTES);
            while let Some(record) = records.next()? {
                *next = records.offset();
                if visit(if is_history { Item::Change(&record) } else { Item::Outcomes(&record) })?
                {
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
            bytes += item.bytes()?;
            item.block()?.map_or(Ok(()), |block| self.files.pager.read(block).map(drop))
        };
        let more = walk.step(reader, check).inspect_err(|error| self.note_damage(error));
        if !matches!(more, Ok(true)) {
            *walk = Walk::default();
        }
        Ok(more?.then_some(bytes))
    }
}
