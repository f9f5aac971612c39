//! Validation: has anything that a transaction depends on been written since its snapshot?
//!
//! 1. A key is checked against its newest version, whether the transaction read, overwrites or inserts it.
//! 2. A range is checked for any key in it with a newer version, which may not have existed before.
//! 3. Both are checked against the [ranges that others have deleted](super::range_deletes), which cover absent keys too.
//!
//! A key that is only updated, by an add, a min or a max, is not checked: the update goes to whatever the key holds
//! at the commit. Nor is an appended key, which is new.
//!
//! The snapshot is at or above the watermark, so collection has touched none of that. Replicas record
//! the error and must agree on it, so the checks go in a fixed order and name the least key.

use std::io;

use neap_proto::{
    Error, ErrorKind, KeyRange, RequestId, Result, Timestamp,
    buffer::Spans,
    limits, text,
    v1::{Condition, Mutation, ReadSet, mutation::Kind},
};

use super::{
    Store,
    read::cached,
    state::{Reader, Table},
    version::Stored,
};
use crate::storage::btree::Access;

impl Store {
    /// The newest timestamp, if all of `reads` is there as it was at its snapshot, and otherwise that snapshot.
    pub fn refresh(&self, reads: &ReadSet) -> Result<Timestamp> {
        let state = self.state();
        self.read(&state, reads.snapshot.into(), Access::Disk, |reader| reader.refresh(reads))
    }

    /// As [`Store::refresh`], if memory can tell. It never waits for the disk.
    pub fn refresh_cached(&self, reads: &ReadSet) -> Result<Option<Timestamp>> {
        let refresh = |reader: Reader| cached(reader.refresh(reads));
        self.read(&self.state(), reads.snapshot.into(), Access::Memory, refresh)
    }

    /// The conflict that a commit which writes `key` must meet, if no copy of it has applied or ever can.
    pub fn foregone_conflict(
        &self,
        id: RequestId,
        key: &[u8],
        snapshot: Timestamp,
    ) -> Result<Option<Error>> {
        let state = self.state();
        let newest = self.read(&state, snapshot, Access::Disk, |reader| reader.newest(key))?;
        // A copy that is applied after `newest` fails, and one that was applied before has an outcome.
        let is_foregone = newest > snapshot
            && self.outcome(id, None)?.is_none()
            && id.time() >= self.applied().saturating_sub(limits::REQUEST_ID_AGE);
        Ok(is_foregone.then(|| Error::conflict(key, newest)))
    }
}

impl Reader<'_> {
    /// When `key` was last written.
    fn newest(self, key: &[u8]) -> io::Result<Timestamp> {
        Ok(self.find_newest(key)?.map_or(0, |found| found.entry().stamp).into())
    }

    fn refresh(self, reads: &ReadSet) -> io::Result<Timestamp> {
        let is_unchanged = self.validate(reads, &[])?.is_none();
        Ok(if is_unchanged { self.state.meta.applied } else { reads.snapshot }.into())
    }

    /// The reason why this commit must fail, if there is one.
    pub(super) fn validate(
        self,
        reads: &ReadSet,
        mutations: &[Mutation],
    ) -> io::Result<Option<Error>> {
        let snapshot = Timestamp::from(reads.snapshot);
        if reads.snapshot < self.state.meta.watermark {
            return Ok(Some(Error::below_watermark(snapshot, self.state.meta.watermark.into())));
        }
        if reads.snapshot > self.state.meta.applied {
            let snapshot = text::print_timestamp(snapshot);
            let message = format!("snapshot {snapshot} is ahead of the cluster's history");
            return Ok(Some(Error::invalid(message)));
        }

        let keys = || mutations.iter().filter_map(Mutation::overwritten_key).chain(&reads.keys);
        for key in keys() {
            let newest = self.newest(key)?;
            if newest > snapshot {
                return Ok(Some(Error::conflict(key, newest)));
            }
        }
        let ranges = || mutations.iter().filter_map(deleted_range).chain(&reads.ranges).cloned();
        if let Some(error) = self.first_written(&ranges().collect(), snapshot)? {
            return Ok(Some(error));
        }
        if self.state.meta.last_range_delete <= reads.snapshot {
            return Ok(None);
        }
        self.first_range_deleted(&keys().map(KeyRange::key).chain(ranges()).collect(), snapshot)
    }

    /// The error for the first of the conditions that does not hold.
    pub(super) fn failed_condition(self, conditions: &[Condition]) -> io::Result<Option<Error>> {
        for &Condition { ref key, version, created } in conditions {
            let live = self.find(Table::Live, key)?;
            let live = live.as_ref().map(|live| Stored::in_entry(live.entry())).transpose()?;
            let (found, since) =
                live.map_or((0, 0), |live| (live.timestamp, live.attributes.created));
            let shown = |version: u64| text::print_timestamp(version.into());
            let why = match (found, version) {
                _ if created != 0 && since == created => continue,
                (0, _) if created != 0 => (0, format!("created at {} is gone", shown(created))),
                _ if created != 0 => {
                    (found, format!("was created at {}, not {}", shown(since), shown(created)))
                }
                (found, wanted) if found == wanted => continue,
                (0, wanted) => (0, format!("is absent, not at version {}", shown(wanted))),
                (found, 0) => (found, format!("is present, at version {}", shown(found))),
                (found, wanted) => {
                    (found, format!("is at version {}, not {}", shown(found), shown(wanted)))
                }
            };
            let message = format!("the condition failed: key {} {}", text::quote(key), why.1);
            let error = Error::new(ErrorKind::ConditionFailed, message);
            return Ok(Some(error.with_key(key).with_timestamp(why.0.into())));
        }
        Ok(None)
    }

    /// The conflict on the least key in `spans` that has a version after `snapshot`. It costs a search for
    /// each span, however many keys that holds and however old the snapshot is.
    pub(super) fn first_written(
        self,
        spans: &Spans,
        snapshot: Timestamp,
    ) -> io::Result<Option<Error>> {
        for range in spans.iter() {
            let later =
                |table| self.range(table, &range.start, &range.end).later_than(snapshot.get());
            let (mut live, mut deleted) = (later(Table::Live), later(Table::Deleted));
            let firsts = live.next()?.into_iter().chain(deleted.next()?);
            if let Some(first) = firsts.min_by_key(|entry| entry.key) {
                return Ok(Some(Error::conflict(first.key, first.stamp.into())));
            }
        }
        Ok(None)
    }
}

fn deleted_range(mutation: &Mutation) -> Option<&KeyRange> {
    match mutation.kind.as_ref()? {
        Kind::DeleteRange(range) => Some(range),
        _ => None,
    }
}
