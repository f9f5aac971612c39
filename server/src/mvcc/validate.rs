//! Validation: has anything that a transaction depends on been written since its snapshot?
//!
//! A key is checked by looking at its newest version, whether the transaction read, overwrites or
//! inserts it. A range has no such place to look, since the write to fear may be of a key that did
//! not exist. So ranges are checked against the change log from the snapshot on, as are keys when
//! someone else has deleted a range since.
//!
//! The snapshot is at or above the watermark, so collection has touched none of that.

use std::{cell::LazyCell, io, ops::ControlFlow};

use bytes::Bytes;
use neap_proto::{
    Error, KeyRange, Timestamp,
    buffer::Spans,
    v1::{Mutation, ReadSet, mutation::Kind},
};

use super::apply::Applier;
use crate::pb::Change;

impl Applier<'_> {
    /// The reason why this commit must fail, if there is one.
    pub(super) fn validate(
        &self,
        reads: &ReadSet,
        mutations: &[Mutation],
    ) -> io::Result<Option<Error>> {
        let snapshot = Timestamp::from(reads.snapshot);
        if reads.snapshot < self.meta.watermark {
            return Ok(Some(Error::below_watermark(snapshot, self.meta.watermark.into())));
        }
        if reads.snapshot > self.meta.applied {
            let message = format!("snapshot {snapshot} is ahead of the cluster's history");
            return Ok(Some(Error::invalid(message)));
        }

        let keys = || mutations.iter().filter_map(written_key).chain(&reads.keys);
        for key in keys() {
            let newest = self.newest(key)?.timestamp;
            if newest > snapshot {
                return Ok(Some(Error::conflict(key, newest)));
            }
        }

        let ranges = || mutations.iter().filter_map(deleted_range).chain(&reads.ranges).cloned();
        let scanned: Spans = ranges().collect();
        if scanned.is_empty() && self.meta.last_range_delete <= reads.snapshot {
            return Ok(None);
        }
        let everything =
            LazyCell::new(|| keys().map(KeyRange::key).chain(ranges()).collect::<Spans>());
        let mut check = |change: &Change| {
            let hit = match change.range() {
                Some(deleted) => everything.first_in(&deleted),
                None => scanned.contains(&change.key).then(|| change.key.clone()),
            };
            match hit {
                Some(key) => ControlFlow::Break(Error::conflict(&key, change.timestamp.into())),
                None => ControlFlow::Continue(()),
            }
        };
        Ok(self.store.changes_after(snapshot, &mut check)?.or_else(|| {
            let mut unwritten =
                self.changes.iter().filter(|change| change.timestamp > reads.snapshot);
            unwritten.try_for_each(check).break_value()
        }))
    }
}

fn written_key(mutation: &Mutation) -> Option<&Bytes> {
    match mutation.kind.as_ref()? {
        Kind::Put(put) => Some(&put.key),
        Kind::Delete(key) => Some(key),
        Kind::DeleteRange(_) => None,
    }
}

fn deleted_range(mutation: &Mutation) -> Option<&KeyRange> {
    match mutation.kind.as_ref()? {
        Kind::DeleteRange(range) => Some(range),
        _ => None,
    }
}
