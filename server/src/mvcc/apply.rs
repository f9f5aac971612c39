//! Applies batches of commands, and stages and publishes what they write, all at once.

use std::{
    collections::HashMap,
    io,
    sync::{Arc, atomic::Ordering},
};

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
    staging::Splice,
    version::Encoded,
};
use crate::pb::{self, Change, Meta, Outcome, command, outcome};

/// What an apply writes besides versions: the meta record, changes, and outcomes in up to two buckets.
const FIXED_RECORDS: usize = 4;
/// The most work, as bytes to copy, that counts as quick: a few hundred small writes.
const QUICK_BYTES: usize = 512 << 10;
const WRITE_COST_BYTES: usize = 2 << 10;

/// One apply in progress. Later commands see the earlier ones' writes through `pending`.
pub(super) struct Applier<'a> {
    pub store: &'a Store,
    pub meta: Meta,
    pub tokens: Arc<pb::Tokens>,
    pub pending: HashMap<Bytes, Version>,
    pub ranges: Vec<(Timestamp, KeyRange)>,
    /// How many keys the range deletes of the current batch have gone through.
    pub range_deleted_keys: usize,
    /// Of the current batch.
    changes: Vec<Change>,
    blocks: Vec<changes::Block>,
    outcomes: &'a mut Outcomes,
    writes: Vec<Splice>,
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
    /// Whether `batches` are small writes that could be applied from memory alone, just now.
    pub fn is_quick_to_apply(&self, batches: &[pb::Batch]) -> bool {
        let mut bytes = 0;
        let mut fits = |key: &Bytes, value_bytes| {
            bytes += WRITE_COST_BYTES + key.len() + value_bytes;
            bytes <= QUICK_BYTES && self.newest.contains_key(key)
        };
        batches.iter().flat_map(|batch| &batch.commands).all(|command| {
            let Some(command::Kind::Commit(commit)) = &command.kind else { return false };
            let reads_only_its_writes = commit
                .reads
                .as_ref()
                .is_none_or(|reads| reads.keys.is_empty() && reads.ranges.is_empty());
            reads_only_its_writes
                && commit.conditions.is_empty()
                && commit.mutations.iter().all(|mutation| match &mutation.kind {
                    Some(Kind::Put(put)) => fits(&put.key, put.value.len()),
                    Some(Kind::Add(add)) => fits(&add.key, 0),
                    Some(Kind::Delete(key)) => fits(key, 0),
                    Some(Kind::DeleteRange(_)) | None => false,
                })
        }) && self.records.has_room()
    }

    /// Applies `batches` in order, records `position` with them, and answers each command.
    /// After an error the store must not be used again.
    pub fn apply(&self, batches: Vec<pb::Batch>, position: Bytes) -> io::Result<Vec<Vec<Outcome>>> {
        let mut outcomes = self.outcomes.lock();
        let meta = self.meta.lock().clone();
        let commands = batches.iter().map(|batch| batch.commands.len()).sum();
        let mut applier = Applier {
            store: self,
            tokens: self.tokens(),
            meta: Meta { position, sequence: meta.sequence + 1, ..meta },
            pending: HashMap::with_capacity(commands),
            ranges: Vec::new(),
            range_deleted_keys: 0,
            changes: Vec::with_capacity(commands),
            blocks: Vec::new(),
            outcomes: &mut outcomes,
            writes: Vec::with_capacity(commands + FIXED_RECORDS),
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
        // A block is collected whole, so one that spanned a replay of many batches would wait for the last.
        self.blocks
            .extend(changes::write_blocks(std::mem::take(&mut self.changes), &mut self.writes));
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
            Some(command::Kind::ChangeTokens(change)) => {
                let id = outcomes::parse_id(&change.request_id)?;
                return self.once(id, false, |applier| applier.change_tokens(change));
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
        let bucket = self.outcomes.bucket(&self.store.records, id)?;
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
        if !self.is_in_force(commit.token) {
            return Ok(Err(super::revoked()));
        }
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
        let Effects { writes, ranges } = match self.effects(mutations)? {
            Ok(effects) => effects,
            Err(error) => return Ok(Err(error)),
        };
        self.meta.applied += 1;
        let timestamp = self.meta.applied;
        for (key, version) in writes {
            self.write_version(key, Version { timestamp: timestamp.into(), ..version })?;
        }
        for (part, range) in (0..).zip(ranges) {
            self.writes.push((
                keys::range(timestamp.into(), part),
                0,
                range.encode_to_vec().into(),
            ));
            self.ranges.push((timestamp.into(), range));
            self.meta.last_range_delete = timestamp;
        }
        Ok(Ok(timestamp.into()))
    }

    fn write_version(&mut self, key: Bytes, version: Version) -> io::Result<()> {
        let previous = self.newest(&key)?;
        let Encoded { key: own_key, version, stored, offset } =
            version.encode(&key, &previous, self.meta.watermark.into());
        let (timestamp, value) = (version.timestamp, version.value.as_deref());
        self.meta.keys += u64::from(value.is_some());
        self.meta.versions_written += 1;
        self.meta.bytes_written += (key.len() + value.map_or(0, <[u8]>::len)) as u64;
        if version.expires_at != 0 {
            self.writes.push((keys::expiry(version.expires_at, timestamp, &key), 0, key.clone()));
        }
        self.writes.push((keys::version(&key, version.filed), offset, stored));

        let (deleted, joined) = (value.is_none(), offset > 0);
        let mut change =
            Change { timestamp: timestamp.get(), key, deleted, joined, ..Change::default() };
        // Naming the record of the replaced value lets collection remove it without a search.
        if let Some(replaced) = previous.value {
            change.replaced = previous.filed.get();
            change.replaced_bytes = replaced.len() as u32;
            change.replaced_expiry = previous.expires_at;
            self.meta.keys -= 1;
        }
        self.changes.push(change);
        // A key shares its allocation with its value, and `insert` alone would keep the earlier one.
        self.pending.remove(&own_key);
        self.pending.insert(own_key, version);
        Ok(())
    }

    /// The newest version of `key`. A tombstone at or below the watermark may show as no version.
    pub fn newest(&self, key: &[u8]) -> io::Result<Version> {
        self.pending.get(key).cloned().map_or_else(|| self.store.newest_published(key), Ok)
    }

    fn finish(self) -> io::Result<()> {
        let Self { store, meta, tokens, pending, blocks, outcomes, mut writes, .. } = self;

        outcomes.finish(meta.sequence, &mut writes);
        writes.push((keys::META.into(), 0, meta.encode_to_vec().into()));
        if !Arc::ptr_eq(&tokens, &store.tokens()) {
            writes.push((keys::TOKENS.into(), 0, tokens.encode_to_vec().into()));
        }
        store.records.stage(writes, meta.applied.into())?;

        let mut recent = store.recent.write();
        blocks.into_iter().for_each(|block| recent.push(block));
        drop(recent);
        let mut published = store.meta.lock();
        *store.tokens.write() = tokens;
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
