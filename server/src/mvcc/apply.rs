//! Applies batches of commands: one atomic engine write for any number of commits.

use std::{collections::BTreeMap, io, sync::atomic::Ordering};

use bytes::Bytes;
use neap_proto::{
    Error, ErrorKind, KeyRange, RequestId, Result, Timestamp, limits,
    v1::{Mutation, mutation::Kind},
};
use prost::Message;

use super::{
    Store, Version, changes,
    effects::Effects,
    keys,
    outcomes::{self, Outcomes},
    restore,
};
use crate::{
    engine::WriteBatch,
    pb::{self, Change, Meta, Outcome, command, outcome},
};

/// One apply in progress. Later commands see the earlier ones' writes through `pending`.
pub(super) struct Applier<'a> {
    pub store: &'a Store,
    pub meta: Meta,
    pub pending: BTreeMap<Bytes, Version>,
    pub ranges: Vec<(Timestamp, KeyRange)>,
    /// How many keys the range deletes of the current batch have gone through.
    pub range_deleted_keys: usize,
    changes: Vec<Change>,
    outcomes: &'a mut Outcomes,
    writes: WriteBatch,
}

impl pb::Commit {
    fn deletes_range(&self) -> bool {
        self.mutations.iter().any(|mutation| matches!(mutation.kind, Some(Kind::DeleteRange(_))))
    }
}

impl pb::Batch {
    /// Whether applying it may take far more memory than its size suggests.
    pub fn may_expand(&self) -> bool {
        let mut kinds = self.commands.iter().map(|command| &command.kind);
        kinds.any(|kind| match kind {
            Some(command::Kind::Commit(commit)) => commit.deletes_range(),
            kind => matches!(kind, Some(command::Kind::Restore(_))),
        })
    }
}

impl Store {
    /// Applies `batches` in order, records `position` with them, and answers each command.
    /// After an error the store must not be used again.
    pub fn apply(&self, batches: Vec<pb::Batch>, position: Bytes) -> io::Result<Vec<Vec<Outcome>>> {
        let mut outcomes = self.outcomes.lock();
        let meta = self.meta.lock().clone();
        let mut applier = Applier {
            store: self,
            meta: Meta { position, sequence: meta.sequence + 1, ..meta },
            pending: BTreeMap::new(),
            ranges: Vec::new(),
            range_deleted_keys: 0,
            changes: Vec::new(),
            outcomes: &mut outcomes,
            writes: WriteBatch::new(),
        };
        let answers =
            batches.into_iter().map(|batch| applier.batch(batch)).collect::<io::Result<_>>()?;
        applier.finish()?;
        Ok(answers)
    }
}

impl Applier<'_> {
    fn batch(&mut self, batch: pb::Batch) -> io::Result<Vec<Outcome>> {
        self.range_deleted_keys = 0;
        // The first commit then gets `max(stamp, previous + 1)`.
        self.meta.applied = self.meta.applied.max(batch.stamp.saturating_sub(1));
        let answer = |command| Ok(Outcome { kind: Some(self.command(command)?) });
        let answers = batch.commands.into_iter().map(answer).collect();
        self.meta.applied = self.meta.applied.max(batch.stamp);
        answers
    }

    fn command(&mut self, command: pb::Command) -> io::Result<outcome::Kind> {
        let meta = &mut self.meta;
        match command.kind {
            Some(command::Kind::Commit(commit)) => {
                let id = outcomes::parse_id(&commit.request_id)?;
                // A few bytes of range deletes can stand for any amount of work, and the batch is atomic.
                if self.range_deleted_keys >= limits::RANGE_DELETE_KEYS && commit.deletes_range() {
                    let busy = Error::busy("the cluster is busy with other range deletes");
                    return Ok(outcome::Kind::Refused(busy.into()));
                }
                return self.once(id, false, |applier| applier.commit(commit));
            }
            Some(command::Kind::Resolve(id)) => {
                let id = outcomes::parse_id(&id)?;
                return self.once(id, true, |_| Ok(Err(fenced(id))));
            }
            Some(command::Kind::Restore(request)) => {
                let id = request.request_id.parse().map_err(super::damaged)?;
                return self.once(id, false, |applier| applier.restore(request));
            }
            Some(command::Kind::Expire(expire)) => self.expire(expire)?,
            Some(command::Kind::AdvanceWatermark(to)) => {
                meta.watermark = meta.watermark.max(to.min(meta.applied));
            }
            Some(command::Kind::DefaultHistoryMs(_)) if meta.history_ms != 0 => {}
            Some(command::Kind::SetHistoryMs(ms) | command::Kind::DefaultHistoryMs(ms)) => {
                meta.history_ms = ms;
            }
            None => {}
        }
        Ok(outcome::Kind::Applied(self.meta.applied))
    }

    /// Answers with the outcome that `id` has, or else with the one that `decide` gives it.
    fn once(
        &mut self,
        id: RequestId,
        resolving: bool,
        decide: impl FnOnce(&mut Self) -> io::Result<Result<Timestamp>>,
    ) -> io::Result<outcome::Kind> {
        let now = Timestamp::from(self.meta.applied);
        let refuse = |error: Error| Ok(outcome::Kind::Refused(error.with_timestamp(now).into()));
        let stale =
            |why: &str| Error::new(ErrorKind::StaleRequestId, format!("request id {id} {why}"));
        if id.time() < outcomes::horizon(now) {
            return refuse(stale("is too old: its outcome, if it had one, is forgotten"));
        }
        let bucket = self.outcomes.bucket(&*self.store.engine, id)?;
        let outcome = match bucket.get(id) {
            Some(first) => first.clone(),
            None if id.time() < now.saturating_sub(limits::REQUEST_ID_AGE) => match resolving {
                true => Err(fenced(id)),
                false => return refuse(stale("is more than 2 minutes behind cluster time")),
            },
            None if id.time() > now.saturating_add(limits::REQUEST_ID_LEAD) => {
                let error = stale("is more than 25 hours ahead of cluster time");
                return refuse(if resolving { Error::invalid(error.to_string()) } else { error });
            }
            None if bucket.is_full() => {
                let message =
                    "too many request ids carry the same time: give each the current time";
                return refuse(Error::limit(message));
            }
            None => {
                let outcome = match decide(self)? {
                    Err(error) if !error.is_final() => return refuse(error),
                    outcome => outcome,
                };
                self.outcomes.record(id, outcome.clone());
                outcome
            }
        };
        Ok(match outcome {
            Ok(timestamp) => outcome::Kind::Applied(timestamp.get()),
            Err(error) => outcome::Kind::Failed(error.into()),
        })
    }

    fn commit(&mut self, commit: pb::Commit) -> io::Result<Result<Timestamp>> {
        if !self.meta.restoring.is_empty() {
            return Ok(Err(restore::unfinished()));
        }
        if let Some(reads) = &commit.reads
            && let Some(error) = self.validate(reads, &commit.mutations)?
        {
            return Ok(Err(error));
        }
        if let Some(error) = self.failed_condition(&commit.conditions)? {
            return Ok(Err(error));
        }
        self.mutate(commit.mutations)
    }

    /// Commits the mutations, with no validation.
    pub fn mutate(&mut self, mutations: Vec<Mutation>) -> io::Result<Result<Timestamp>> {
        let Effects { writes, ranges, .. } = match self.effects(mutations)? {
            Ok(effects) => effects,
            Err(error) => return Ok(Err(error)),
        };
        self.meta.applied += 1;
        let timestamp = self.meta.applied;
        for (key, version) in writes {
            self.write_version(&key, Version { timestamp: timestamp.into(), ..version })?;
        }
        for (part, range) in (0..).zip(ranges) {
            self.writes
                .push((keys::range(timestamp.into(), part), Some(range.encode_to_vec().into())));
            self.ranges.push((timestamp.into(), range));
            self.meta.last_range_delete = timestamp;
        }
        Ok(Ok(timestamp.into()))
    }

    fn write_version(&mut self, key: &[u8], version: Version) -> io::Result<()> {
        let (timestamp, value) = (version.timestamp, version.value.as_deref());
        let key = Bytes::copy_from_slice(key);
        let mut change = Change {
            timestamp: timestamp.get(),
            key: key.clone(),
            deleted: value.is_none(),
            ..Change::default()
        };
        // Naming the version that this one replaces lets collection remove it without a search.
        if let Version { timestamp, value: Some(replaced), expires_at } = self.newest(&key)? {
            change.replaced_expiry = expires_at;
            change.replaced = timestamp.get();
            change.replaced_bytes = replaced.len() as u32;
            self.meta.keys -= 1;
        }
        self.meta.keys += u64::from(value.is_some());
        self.meta.versions_written += 1;
        self.meta.bytes_written += (key.len() + value.map_or(0, <[u8]>::len)) as u64;
        let (version, stored) = version.encode();
        if version.expires_at != 0 {
            self.writes
                .push((keys::expiry(version.expires_at, timestamp, &key), Some(key.clone())));
        }
        self.writes.push((keys::version(&key, timestamp), Some(stored)));
        self.pending.insert(key, version);
        self.changes.push(change);
        Ok(())
    }

    /// The newest version of `key`. A tombstone at or below the watermark may show as no version.
    pub fn newest(&self, key: &[u8]) -> io::Result<Version> {
        self.pending.get(key).cloned().map_or_else(|| self.store.newest_published(key), Ok)
    }

    fn finish(self) -> io::Result<()> {
        let Self { store, meta, pending, changes, outcomes, mut writes, .. } = self;
        let blocks = changes::write_blocks(changes, &mut writes);
        outcomes.finish(meta.sequence, &mut writes);
        writes.push((keys::META.into(), Some(meta.encode_to_vec().into())));
        store.engine.write(writes)?;

        let mut recent = store.recent.write();
        blocks.into_iter().for_each(|block| recent.push(block));
        drop(recent);
        let mut published = store.meta.lock();
        pending.into_iter().for_each(|(key, version)| store.newest.insert(key, version));
        store.applied.store(meta.applied, Ordering::SeqCst);
        store.watermark.store(meta.watermark, Ordering::SeqCst);
        store.restoring.store(!meta.restoring.is_empty(), Ordering::SeqCst);
        *published = meta;
        Ok(())
    }
}

fn fenced(id: RequestId) -> Error {
    Error::expired(format!("request {id} was resolved as not committed"))
}
