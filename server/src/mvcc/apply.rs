//! Applies batches of commands, and shows readers what they wrote all at once.

use std::{io, sync::Arc};

use bytes::Bytes;
use neap_proto::{
    Error, ErrorKind, RequestId, Result, Timestamp, limits,
    v1::{Mutation, mutation::Kind},
};
use prost::Message;

use super::{
    PROTOCOL_3, Store,
    effects::Effects,
    outcomes,
    quick::is_quick,
    state::{Reader, State, Table, time_key},
    well_formed::{self, LATEST_TIMESTAMP},
    writer::Writer,
};
use crate::{
    ids::TokenId,
    pb::{self, Digest, Meta, Outcome, change_lease::Change, command, outcome},
    storage::btree::{Access, Entry},
    watchdog::Watchdog,
};

/// A commit that deletes this many keys says so in its outcome, for the audit log.
const LARGE_DELETE_KEYS: usize = 1000;
/// How many ticks' digests are kept, to compare with those of a replica that is behind.
const KEPT_DIGESTS: usize = 600;

/// One apply in progress.
pub(super) struct Applier<'a> {
    pub writer: &'a mut Writer,
    /// How many keys the range deletes and ended leases of the current batch have gone through.
    pub range_deleted_keys: usize,
    /// What the current command has deleted, if that is a lot.
    deleted: Option<outcome::Deleted>,
    /// The digest at each tick so far.
    digests: Vec<Digest>,
    watchdog: &'a Watchdog,
}

/// Whether it goes through keys or values that it does not carry.
fn may_be_long(command: &command::Kind) -> bool {
    let deletes_range = |mutation: &Mutation| matches!(mutation.kind, Some(Kind::DeleteRange(_)));
    match command {
        command::Kind::Commit(commit) => {
            commit.branch.is_some() || commit.mutations.iter().any(deletes_range)
        }
        command::Kind::ChangeLease(lease) => matches!(lease.change, Some(Change::Revoke(_))),
        _ => false,
    }
}

impl Store {
    /// Applies `batches` in order, records `position` with them, and answers each command.
    /// After an error the store serves nothing more.
    pub fn apply(&self, batches: &[pb::Batch], position: &Bytes) -> io::Result<Vec<Vec<Outcome>>> {
        self.write(|writer| writer.tidy().and_then(|()| self.apply_with(writer, batches, position)))
    }

    /// As [`Store::apply`], if they are a few small writes that can be applied from memory, just now.
    pub fn apply_if_quick(
        &self,
        batches: &[pb::Batch],
        position: &Bytes,
    ) -> io::Result<Option<Vec<Vec<Outcome>>>> {
        let Some(mut writer) = self.writer.try_lock() else { return Ok(None) };
        self.check_sound()?;
        if !is_quick(&writer, batches) {
            return Ok(None);
        }
        // Readers wait this once, so that the writer has the pages to itself and need not copy them.
        let mut published = self.published.write();
        Arc::make_mut(&mut published).tables = Default::default();
        writer.is_quick = true;
        let answers = self.apply_with(&mut writer, batches, position);
        writer.is_quick = false;
        let answers = answers.inspect_err(|error| self.fail(error))?;
        self.publish(&writer, &mut published);
        Ok(Some(answers))
    }

    fn apply_with(
        &self,
        writer: &mut Writer,
        batches: &[pb::Batch],
        position: &Bytes,
    ) -> io::Result<Vec<Vec<Outcome>>> {
        let (watchdog, _watched) = (&self.applying, self.applying.watch());
        if writer.state.meta.dropped {
            writer.state.meta.position = position.clone();
            return Ok(vec![Vec::new(); batches.len()]);
        }
        let mut applier =
            Applier { writer, range_deleted_keys: 0, deleted: None, digests: Vec::new(), watchdog };
        let answers =
            batches.iter().map(|batch| applier.batch(batch)).collect::<io::Result<_>>()?;
        applier.meta().position = position.clone();
        applier.writer.store_outcomes()?;
        if !applier.digests.is_empty() {
            let mut digests = self.digests.lock();
            digests.extend(applier.digests);
            let extra = digests.len().saturating_sub(KEPT_DIGESTS);
            digests.drain(..extra);
        }
        Ok(answers)
    }
}

impl Applier<'_> {
    pub fn meta(&mut self) -> &mut Meta {
        &mut self.writer.state.meta
    }

    /// The state with all that has been applied so far.
    pub fn reader(&self) -> Reader<'_> {
        self.writer.reader(Access::Disk)
    }

    fn batch(&mut self, batch: &pb::Batch) -> io::Result<Vec<Outcome>> {
        self.range_deleted_keys = 0;
        self.watchdog.step();
        // A later stamp could only use up the timestamps that are left.
        let stamp = batch.stamp.min(LATEST_TIMESTAMP + (LATEST_TIMESTAMP >> 1));
        // The first commit then gets `max(stamp, previous + 1)`.
        self.meta().applied = self.meta().applied.max(stamp.saturating_sub(1));
        let mut answers = Vec::with_capacity(batch.commands.len());
        for command in &batch.commands {
            let verdict = self.command(command)?;
            // Not an error's message, which a later release may word differently.
            let summary = match &verdict {
                outcome::Kind::Applied(timestamp) => [0, *timestamp],
                outcome::Kind::Failed(error) => [1, error.kind as u64],
                outcome::Kind::Refused(error) => [2, error.kind as u64],
            };
            self.writer.add_to_digest(&[], &summary);
            answers.push(Outcome { kind: Some(verdict), deleted: self.deleted.take() });
        }
        self.meta().applied = self.meta().applied.max(stamp);
        Ok(answers)
    }

    fn command(&mut self, command: &pb::Command) -> io::Result<outcome::Kind> {
        if let Some(kind) = &command.kind
            && let Some(id) = well_formed::request_id(kind)
        {
            return match id {
                Ok(id) => match &command.idempotency_key {
                    Some(key) => self.keyed_command(key, id, kind),
                    None => self.recorded_command(id, kind),
                },
                Err(malformed) => Ok(outcome::Kind::Refused(malformed.into())),
            };
        }
        let State { meta, feeds, .. } = &mut self.writer.state;
        match &command.kind {
            Some(command::Kind::TendFeeds(order)) => self.tend_feeds(order)?,
            Some(command::Kind::Expire(expire)) => self.expire(expire)?,
            Some(command::Kind::Lapse(lapse)) => self.lapse(lapse)?,
            Some(command::Kind::AdvanceWatermark(to)) => {
                let limit = meta.applied.min(feeds.oldest_position().get());
                meta.watermark = meta.watermark.max(limit.min(*to));
                if let Some(digest) = &mut meta.digest {
                    digest.ticks += 1;
                    self.digests.push(*digest);
                }
            }
            Some(command::Kind::RaiseReadFloor(to)) => meta.read_floor = meta.read_floor.max(*to),
            Some(command::Kind::Compact(to)) => {
                meta.revisions
                    .iter_mut()
                    .for_each(|counted| counted.compacted = counted.compacted.max(*to));
            }
            Some(command::Kind::DefaultHistoryMs(_)) if meta.history_ms != 0 => {}
            Some(command::Kind::SetHistoryMs(ms) | command::Kind::DefaultHistoryMs(ms)) => {
                meta.history_ms = *ms;
            }
            Some(command::Kind::SwitchProtocol(protocol)) => {
                meta.protocol = meta.protocol.max(*protocol);
                meta.digest.get_or_insert_default();
                if *protocol >= PROTOCOL_3 {
                    self.writer.count_revisions()?;
                }
            }
            _ => {}
        }
        Ok(outcome::Kind::Applied(self.meta().applied))
    }

    /// Answers with the outcome that `key` has, or else runs the command and gives `key` its outcome.
    fn keyed_command(
        &mut self,
        key: &pb::IdempotencyKey,
        id: RequestId,
        command: &command::Kind,
    ) -> io::Result<outcome::Kind> {
        if let Err(malformed) = well_formed::check_idempotency_key(key) {
            return Ok(outcome::Kind::Refused(malformed.into()));
        }
        if let Some(first) = self.reader().keyed_outcome(key)? {
            return Ok(decided(first));
        }
        let verdict = self.recorded_command(id, command)?;
        let outcome = match &verdict {
            outcome::Kind::Applied(timestamp) => Ok((*timestamp).into()),
            outcome::Kind::Failed(error) => Err(error.clone().into()),
            outcome::Kind::Refused(_) => return Ok(verdict),
        };
        self.writer.record_keyed_outcome(key, outcome).map(|()| verdict)
    }

    fn recorded_command(
        &mut self,
        id: RequestId,
        command: &command::Kind,
    ) -> io::Result<outcome::Kind> {
        // A few bytes of range deletes can stand for any amount of work, and the batch is atomic.
        if self.range_deleted_keys >= limits::RANGE_DELETE_KEYS && may_be_long(command) {
            let busy = Error::busy("the cluster is busy with other range deletes");
            return Ok(outcome::Kind::Refused(busy.into()));
        }
        self.once(id, matches!(command, command::Kind::Resolve(_)), |applier| {
            if let Err(malformed) = well_formed::check(command) {
                return Ok(Err(malformed));
            }
            match command {
                command::Kind::Commit(commit) => applier.commit(commit),
                command::Kind::Restore(request) => applier.restore(request),
                command::Kind::ChangeTokens(change) => applier.change_tokens(change),
                command::Kind::ChangeLease(change) => applier.change_lease(change),
                command::Kind::ChangeFeed(change) => applier.change_feed(change),
                _ => Ok(Err(fenced(id))),
            }
        })
    }

    /// Answers with the outcome that `id` has, or else with the one that `decide` gives it.
    fn once(
        &mut self,
        id: RequestId,
        resolving: bool,
        decide: impl FnOnce(&mut Self) -> io::Result<Result<Timestamp>>,
    ) -> io::Result<outcome::Kind> {
        let now = Timestamp::from(self.meta().applied);
        let refuse = |error: Error| Ok(outcome::Kind::Refused(error.with_timestamp(now).into()));
        let stale =
            |why: &str| Error::new(ErrorKind::StaleRequestId, format!("request id {id} {why}"));
        if id.time() < outcomes::horizon(now) {
            return refuse(stale("is too old: its outcome, if it had one, is forgotten"));
        }
        let bucket = self.writer.outcome_bucket(id)?;
        let outcome = match bucket.get(id) {
            Some(first) => first,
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
                self.writer.outcomes.record(id, outcome.clone());
                outcome
            }
        };
        Ok(decided(outcome))
    }

    /// Fails if `token` has been revoked, or a restore or an import is under way.
    pub fn check_writable(&self, token: TokenId) -> Result<()> {
        if self.is_in_force(token) {
            self.writer.state.check_whole().and(self.writer.state.check_not_importing())
        } else {
            Err(super::revoked())
        }
    }

    fn commit(&mut self, commit: &pb::Commit) -> io::Result<Result<Timestamp>> {
        if let Err(refusal) = self.check_writable(commit.token.into()) {
            return Ok(Err(refusal));
        }
        // A consumer that another has overtaken is told so first, since running again would not help it.
        let acked = match self.check_acks(&commit.mutations) {
            Ok(acked) => acked,
            Err(error) => return Ok(Err(error)),
        };
        if let Some(reads) = &commit.reads
            && let Some(error) = self.reader().validate(reads, &commit.mutations)?
        {
            return Ok(Err(error));
        }
        if let Some(error) = self.reader().failed_condition(&commit.conditions)? {
            return Ok(Err(error));
        }
        let outcome = match &commit.branch {
            None => self.mutate(&commit.mutations, commit.token.into())?,
            Some(branch) => match self.choose(branch)? {
                Ok(mutations) => self.mutate(&mutations, commit.token.into())?,
                Err(error) => Err(error),
            },
        };
        if let Ok(timestamp) = outcome {
            self.acknowledge(acked, timestamp)?;
        }
        Ok(outcome)
    }

    /// Commits the mutations, with no validation, for the stored access token with this id.
    pub fn mutate(
        &mut self,
        mutations: &[Mutation],
        token: TokenId,
    ) -> io::Result<Result<Timestamp>> {
        let effects = match self.effects(mutations)? {
            Ok(effects) => effects,
            Err(error) => return Ok(Err(error)),
        };
        match self.reader().refusal_by_leases(&effects, Some(token))? {
            Some(error) => Ok(Err(error)),
            None => self.take_effect(effects).map(Ok),
        }
    }

    /// Writes the effects as the next commit.
    pub fn take_effect(&mut self, Effects { writes, ranges }: Effects) -> io::Result<Timestamp> {
        let timestamp = self.meta().tick();
        let mut deleted =
            writes.iter().filter(|(_, version)| version.value.is_none()).map(|(key, _)| key);
        if let keys @ LARGE_DELETE_KEYS.. = deleted.clone().count() {
            let [first, last] =
                [deleted.next(), deleted.next_back()].map(|key| key.cloned().unwrap_or_default());
            self.deleted = Some(outcome::Deleted { keys: keys as u64, first, last });
        }
        for (key, version) in &writes {
            self.writer.write(key, timestamp, version)?;
            self.watchdog.step();
        }
        for (part, range) in (0..).zip(ranges) {
            let (key, value) = (time_key(timestamp, part), range.encode_to_vec());
            self.writer.insert(
                Table::DeletedRanges,
                Entry { key: &key, stamp: timestamp, value: &value },
            )?;
            self.meta().last_range_delete = timestamp;
        }
        Ok(timestamp.into())
    }
}

fn decided(outcome: Result<Timestamp>) -> outcome::Kind {
    match outcome {
        Ok(timestamp) => outcome::Kind::Applied(timestamp.get()),
        Err(error) => outcome::Kind::Failed(error.into()),
    }
}

fn fenced(id: RequestId) -> Error {
    Error::expired(format!("request {id} was resolved as not committed"))
}
