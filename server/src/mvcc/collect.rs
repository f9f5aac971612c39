//! Collection: removes what no read at or above the watermark can see.
//!
//! It consumes the change log up to the watermark. A change there is visible to every allowed read,
//! so the value it replaced is visible to none; and if it is a tombstone, nothing is left under it to
//! hide, so it goes too. The cost follows the garbage, not the data set. Each replica collects by
//! itself, at its own pace.
//!
//! A run of versions goes whole, with the change that follows its last. Only a run that holds its key's
//! newest version is rewritten, to drop the older ones.

use std::io;

use neap_proto::Timestamp;
use prost::Message;

use super::{Store, keys, outcomes, version};
use crate::{
    engine::WriteBatch,
    pb::{Change, ChangeBlock},
};

/// One step stops adding blocks once it has this many removals.
const STEP_WRITES: usize = 512;
/// Or once it has gone through this many changes.
const STEP_CHANGES: usize = 8192;

#[derive(Default)]
pub(super) struct Collector {
    /// How many exports are reading. Nothing is removed until they end.
    pub exports: usize,
    cursors: Cursors,
}

/// Where the last step stopped in each table, so that the next one need not wade through the
/// engine's own markers for what was removed.
#[derive(Clone, Default)]
struct Cursors {
    changes: Option<Vec<u8>>,
    ranges: Option<Vec<u8>>,
    outcomes: Option<Vec<u8>>,
}

impl Store {
    /// Does a bounded amount of collection. Returns whether there may be more to do now.
    pub fn collect_step(&self) -> io::Result<bool> {
        let mut collector = self.collector.lock();
        if collector.exports > 0 {
            return Ok(false);
        }
        let mut writes = WriteBatch::new();
        let mut collected = self.collected();
        collected.peak_bytes = collected.peak_bytes.max(self.stored_bytes());
        let (mut removes_tombstones, mut changes) = (false, 0);
        // After a crash, the log is applied again from this record on, and needs all that it could see.
        let written = self.records.written();
        // An apply stages its record before it publishes it, and until then reads go by the old watermark.
        if written.sequence > self.meta.lock().sequence {
            return Ok(false);
        }
        let end = Timestamp::from(written.watermark).next();

        let mut cursors = collector.cursors.clone();
        let from = cursors.changes.get_or_insert_with(|| keys::changes(Timestamp::ZERO, 0));
        let mut blocks = self.records.engine.range(from, &keys::changes(end, 0), false);
        while writes.len() < STEP_WRITES
            && changes < STEP_CHANGES
            && let Some((key, stored)) = blocks.next()?
        {
            for change in
                super::decode::<ChangeBlock>(bytes::Bytes::copy_from_slice(stored))?.changes
            {
                changes += 1;
                if change.replaced_expiry != 0 {
                    let entry =
                        keys::expiry(change.replaced_expiry, change.replaced.into(), &change.key);
                    writes.push((entry, None));
                }
                let replaced =
                    (change.replaced != 0).then_some((change.replaced, change.replaced_bytes));
                let tombstone = change.deleted.then_some((change.timestamp, 0));
                removes_tombstones |= change.deleted;
                for (timestamp, value_bytes) in replaced.into_iter().chain(tombstone) {
                    match change.joined {
                        true => writes.extend(self.trimmed_run(&change)?),
                        false => writes.push((keys::version(&change.key, timestamp.into()), None)),
                    }
                    collected.versions += 1;
                    collected.bytes += change.key.len() as u64 + u64::from(value_bytes);
                }
            }
            key.clone_into(from);
            writes.push((key.into(), None));
        }
        drop(blocks);

        let from = cursors.ranges.get_or_insert_with(|| keys::range(Timestamp::ZERO, 0));
        self.remove_records(from, &keys::range(end, 0), &mut writes)?;
        let from = cursors.outcomes.get_or_insert_with(|| keys::outcomes(0, 0));
        self.remove_records(from, &outcomes::forgotten_below(written.applied.into()), &mut writes)?;

        if writes.is_empty() {
            return Ok(false);
        }
        let more = writes.len() >= STEP_WRITES || changes >= STEP_CHANGES;
        writes.push((keys::COLLECTED.into(), Some(collected.encode_to_vec().into())));
        let _tombstones = removes_tombstones.then(|| self.tombstones.write());
        self.records.engine.write(writes)?;
        collector.cursors = cursors;
        *self.collected.lock() = collected;
        Ok(more)
    }

    /// The run that `change` joined, without what is before it; `None` if a later change will see to that.
    fn trimmed_run(&self, change: &Change) -> io::Result<Option<(Vec<u8>, Option<bytes::Bytes>)>> {
        let (filed, timestamp) = (change.replaced.into(), change.timestamp.into());
        if self.newest_published(&change.key)?.timestamp != timestamp {
            return Ok(None);
        }
        let key = keys::version(&change.key, filed);
        let run = self
            .records
            .engine
            .get(&key)?
            .ok_or_else(|| super::damaged("a run of versions is missing"))?;
        Ok(Some((key, Some(version::run_from(filed, &run, timestamp)?))))
    }

    /// Adds removals of the records from `from` up to `end`, as far as the step has room, and moves `from` on.
    fn remove_records(
        &self,
        from: &mut Vec<u8>,
        end: &[u8],
        writes: &mut WriteBatch,
    ) -> io::Result<()> {
        let mut records = self.records.engine.range(from, end, false);
        while writes.len() < STEP_WRITES
            && let Some((key, _)) = records.next()?
        {
            key.clone_into(from);
            writes.push((key.into(), None));
        }
        Ok(())
    }
}
