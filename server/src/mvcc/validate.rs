//! Validation: has anything that a transaction depends on been written since its snapshot?
//!
//! 1. A key is checked against its newest version, whether the transaction read, overwrites or inserts it.
//! 2. A range is checked for any key in it with a newer version, which may not have existed before.
//! 3. Both are checked against the ranges that others have deleted, which cover absent keys too.
//!
//! A key that is only added to is not checked: the add goes to whatever it holds at the commit.
//!
//! The snapshot is at or above the watermark, so collection has touched none of that. Each check names
//! the same conflict however it finds it, because replicas record the error and must agree.

use std::{io, ops::ControlFlow};

use bytes::Bytes;
use neap_proto::{
    Error, ErrorKind, KeyRange, Timestamp,
    buffer::Spans,
    text,
    v1::{Condition, Mutation, ReadSet, mutation::Kind},
};

use super::{apply::Applier, keys};

/// Ranges with more keys than this are checked against the change log instead, however old the snapshot.
const WALKED_KEYS: usize = 50_000;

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
        if let Some(key) = self.first_written(&ranges().collect(), snapshot)? {
            return Ok(Some(Error::conflict(&key, self.newest(&key)?.timestamp)));
        }
        if self.meta.last_range_delete <= reads.snapshot {
            return Ok(None);
        }
        self.first_range_deleted(&keys().map(KeyRange::key).chain(ranges()).collect(), snapshot)
    }

    /// The error for the first of the conditions that does not hold.
    pub(super) fn failed_condition(&self, conditions: &[Condition]) -> io::Result<Option<Error>> {
        for Condition { key, version } in conditions {
            let why = match (self.newest(key)?.number(), *version) {
                (found, wanted) if found == wanted => continue,
                (0, wanted) => (0, format!("is absent, not at version {wanted}")),
                (found, 0) => (found, format!("is present, at version {found}")),
                (found, wanted) => (found, format!("is at version {found}, not {wanted}")),
            };
            let message = format!("the condition failed: key {} {}", text::quote(key), why.1);
            let error = Error::new(ErrorKind::ConditionFailed, message);
            return Ok(Some(error.with_key(key).with_timestamp(why.0.into())));
        }
        Ok(None)
    }

    /// The least key in `spans` that has a version after `snapshot`.
    fn first_written(&self, spans: &Spans, snapshot: Timestamp) -> io::Result<Option<Bytes>> {
        if spans.is_empty() {
            return Ok(None);
        }
        let pending = self
            .pending
            .iter()
            .filter(|(key, new)| new.timestamp > snapshot && spans.contains(key));
        let walked = match self.store.has_recent_changes(snapshot) {
            true => None,
            false => self.walk_for_written(spans, snapshot)?,
        };
        let mut stored = walked.clone().flatten();
        if walked.is_none() {
            self.store.changes_after(snapshot, |change| {
                if stored.as_ref().is_none_or(|least| change.key < least)
                    && spans.contains(&change.key)
                {
                    stored = Some(change.key.clone());
                }
                ControlFlow::<()>::Continue(())
            })?;
        }
        Ok(stored.into_iter().chain(pending.map(|(key, _)| key.clone())).min())
    }

    /// Looks at each stored key in `spans`, so that an old transaction pays for what it scanned and not
    /// for all that the cluster has written since. `None` if there are too many.
    fn walk_for_written(
        &self,
        spans: &Spans,
        snapshot: Timestamp,
    ) -> io::Result<Option<Option<Bytes>>> {
        let (mut walked, mut found) = (0, None);
        for range in spans.iter() {
            self.store.walk(&range, false, self.store.applied(), |key, version| {
                walked += 1;
                found = (version.timestamp > snapshot).then_some(key);
                if found.is_some() || walked > WALKED_KEYS {
                    ControlFlow::Break(())
                } else {
                    ControlFlow::Continue(())
                }
            })?;
            if found.is_some() || walked > WALKED_KEYS {
                return Ok(found.map(Some));
            }
        }
        Ok(Some(None))
    }

    /// The conflict with the first range delete after `snapshot` that reaches into `spans`.
    fn first_range_deleted(&self, spans: &Spans, snapshot: Timestamp) -> io::Result<Option<Error>> {
        let conflict =
            |timestamp, range: &KeyRange| Some(Error::conflict(&spans.first_in(range)?, timestamp));
        let mut stored =
            self.store.records.range(&keys::range(snapshot.next(), 0), keys::RANGES_END, false);
        while let Some((key, range)) = stored.next()? {
            if let keys::Key::Range { timestamp } = keys::decode(key)?
                && let Some(error) = conflict(timestamp, &super::decode(range)?)
            {
                return Ok(Some(error));
            }
        }
        let mut pending = self.ranges.iter().filter(|(timestamp, _)| *timestamp > snapshot);
        Ok(pending.find_map(|(timestamp, range)| conflict(*timestamp, range)))
    }
}

fn written_key(mutation: &Mutation) -> Option<&Bytes> {
    match mutation.kind.as_ref()? {
        Kind::Put(put) => Some(&put.key),
        Kind::Delete(key) => Some(key),
        Kind::Add(_) | Kind::DeleteRange(_) => None,
    }
}

fn deleted_range(mutation: &Mutation) -> Option<&KeyRange> {
    match mutation.kind.as_ref()? {
        Kind::DeleteRange(range) => Some(range),
        _ => None,
    }
}
