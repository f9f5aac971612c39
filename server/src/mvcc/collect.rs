//! Garbage collection: gives up what no read at or above the watermark can see.
//!
//! It reads the history up to the watermark, and moves the history's start past it. A change there is
//! visible to every allowed read, so the version that it replaced is visible to none. For most changes that
//! is all. Only a large value has a block to free, and only a delete has a tombstone to remove.
//!
//! Each replica collects by itself, at its own pace. The disk space follows after the next checkpoint; see
//! [`garbage`](super::garbage).

use std::io;

use super::{
    Store,
    changes::{Change, READ_BYTES},
    idempotency, outcomes,
    state::{Reader, Table, time_key},
    version::Value,
    writer::Writer,
};
use crate::storage::btree::{Access, BlockRef, Entry};

/// One step reads at most about this much of the history,
const STEP_BYTES: u64 = 1 << 20;
/// and removes at most this many entries from each table,
const STEP_REMOVALS: usize = 256;
/// or about this much of them.
const STEP_REMOVED_BYTES: usize = 256 << 10;

/// What one step gives up. It is found without the writer, so that commits go on meanwhile.
#[derive(Default)]
struct Step {
    history_end: u64,
    outcomes_end: u64,
    versions: u64,
    bytes: u64,
    values: Vec<BlockRef>,
    /// Each with its timestamp, since the key may have been written again.
    tombstones: Vec<(Vec<u8>, u64)>,
    entries: Vec<(Table, Vec<u8>)>,
    more: bool,
}

impl Store {
    /// Does a bounded amount of collection. Returns whether there may be more to do now.
    pub fn collect_step(&self) -> io::Result<bool> {
        let state = self.state();
        self.check_sound()?;
        let reader = Reader { state: &state, files: &self.files, access: Access::Disk };
        let step = Step::find(reader).inspect_err(|error| self.note_damage(error))?;
        let before = (state.history.start, state.outcomes.start);
        drop(state);
        if step.history_end == before.0 && step.entries.is_empty() {
            return Ok(false);
        }
        self.write(|writer| {
            // Unless another caller has just made this step.
            if (writer.state.history.start, writer.state.outcomes.start) == before {
                step.take(writer)?;
            }
            Ok(step.more)
        })
    }
}

impl Step {
    fn find(reader: Reader) -> io::Result<Self> {
        let state = reader.state;
        let (history_end, outcomes_end) = (state.history.start, state.outcomes.start);
        let mut step = Self { history_end, outcomes_end, ..Self::default() };
        step.read_history(reader)?;
        let above_watermark = time_key(state.meta.watermark.saturating_add(1), 0);
        step.remove_front(reader, Table::DeletedRanges, &above_watermark, |_| true)?;
        step.remove_front(reader, Table::Acks, &above_watermark, |_| true)?;
        let remembered = idempotency::removable_below(state.meta.applied);
        step.remove_front(reader, Table::IdempotencyKeys, &remembered, |_| true)?;
        step.remove_front(reader, Table::Revisions, &reader.collectable_runs_end()?, |_| true)?;
        let history_end = step.history_end;
        step.remove_front(reader, Table::Marks, &[], |mark| mark.stamp < history_end)?;
        let (forgotten, mut outcomes_end) =
            (outcomes::removable_below(state.meta.applied.into()), outcomes_end);
        step.remove_front(reader, Table::Outcomes, &forgotten, |block| {
            outcomes_end = outcomes_end.max(outcomes::journal_offset(block).unwrap_or(0));
            true
        })?;
        Ok(Self { outcomes_end, ..step })
    }

    fn read_history(&mut self, reader: Reader) -> io::Result<()> {
        let offsets = reader.state.history.clone();
        let mut records = reader.files.history.records(offsets.clone(), reader.access, READ_BYTES);
        let mut removed_bytes = 0;
        while !self.more
            && let Some(record) = records.next()?
        {
            let Change { timestamp, key, deleted, replaced } = Change::decode(&record)?;
            if timestamp > reader.state.meta.watermark {
                break;
            }
            let value = replaced.unwrap_or_default().value;
            if let Value::Block(block) = value {
                self.values.push(block);
            }
            if deleted {
                self.tombstones.push((key.to_vec(), timestamp));
                removed_bytes += key.len();
            }
            for value_bytes in value.len().into_iter().chain(deleted.then_some(0)) {
                self.versions += 1;
                self.bytes += (key.len() + value_bytes) as u64;
            }
            self.history_end = records.offset();
            self.more = self.history_end - offsets.start >= STEP_BYTES
                || self.tombstones.len() >= STEP_REMOVALS
                || removed_bytes >= STEP_REMOVED_BYTES;
        }
        Ok(())
    }

    /// Takes entries from the front of a table, up to `end` and for as long as they are `garbage`.
    fn remove_front(
        &mut self,
        reader: Reader,
        table: Table,
        end: &[u8],
        mut is_garbage: impl FnMut(Entry) -> bool,
    ) -> io::Result<()> {
        let (mut entries, mut bytes) = (reader.range(table, &[], end), 0);
        for _ in 0..STEP_REMOVALS {
            let Some(entry) = entries.next()?.filter(|entry| is_garbage(*entry)) else {
                return Ok(());
            };
            self.entries.push((table, entry.key.to_vec()));
            bytes += entry.value.len();
            if bytes >= STEP_REMOVED_BYTES {
                break;
            }
        }
        self.more = true;
        Ok(())
    }

    fn take(&self, writer: &mut Writer) -> io::Result<()> {
        let state = &mut writer.state;
        state.collected.peak_bytes = state.collected.peak_bytes.max(state.stored_bytes());
        state.collected.versions += self.versions;
        state.collected.bytes += self.bytes;
        (state.history.start, state.outcomes.start) = (self.history_end, self.outcomes_end);
        self.values.iter().for_each(|value| writer.free(*value));
        for (key, timestamp) in &self.tombstones {
            let newest = writer.reader(Access::Disk).find(Table::Deleted, key)?;
            if newest.is_some_and(|newest| newest.entry().stamp == *timestamp) {
                writer.remove(Table::Deleted, key)?;
            }
        }
        self.entries.iter().try_for_each(|(table, key)| writer.remove(*table, key))
    }
}
