//! The outcome of each request id, which is what makes a commit exactly-once.
//!
//! An id carries a time, and the rules go by that time against the applied timestamp:
//!
//! ```text
//!        forgotten       |  remembered, but no new ids  |  new ids accepted
//!   ---------------------+------------------------------+--------------------> the id's time
//!                   now - 12 min                    now - 2 min
//! ```
//!
//! So an outcome lasts at least 10 minutes, and a copy that arrives after its outcome is forgotten is
//! refused, never applied again.
//!
//! Ids are grouped by time into buckets. An apply stores one block for each bucket that it touches, which is
//! usually one; recently used buckets are kept whole in memory. A block of current ids goes to a journal, and
//! its table has only the offset. Any other block is in the table, since it would keep the journal from
//! being trimmed.

use std::{
    collections::{BTreeMap, HashMap},
    io,
    time::Duration,
};

use bytes::Bytes;
use neap_proto::{Error, RequestId, Result, Timestamp, limits};
use prost::{
    Message,
    encoding::{decode_varint, encode_varint},
};

use super::{
    state::{Reader, Table, split_number},
    writer::Writer,
};
use crate::{
    pb::{Failure, IdempotencyKey, OutcomeBlock},
    storage::{
        btree::{Access, Entry},
        damage::{damaged, decode},
    },
};

const BUCKET_MS: u64 = 256;
/// The bytes of an id that its bucket does not tell.
const ID_TAIL_BYTES: usize = 11;
const CACHED_BYTES: usize = 8 << 20;
/// A block ends once it is this large.
const BLOCK_BYTES: usize = 16 << 10;
/// A shorter block takes less space in the table than in the journal.
const JOURNAL_FROM_BYTES: usize = 64;
/// Ids are current if their time is within this of the applied timestamp.
const CURRENT: Duration = Duration::from_secs(10);

pub(super) fn bucket_of(time: Timestamp) -> u64 {
    time.unix_ms() / BUCKET_MS
}

/// Ids with an earlier time are forgotten.
pub(super) fn horizon(now: Timestamp) -> Timestamp {
    now.saturating_sub(limits::REQUEST_ID_AGE + limits::OUTCOME_RETENTION)
}

/// The key below which a block is forgotten, and so is every block before it in the journal.
pub(super) fn removable_below(now: Timestamp) -> [u8; 8] {
    bucket_of(horizon(now).saturating_sub(3 * CURRENT)).to_be_bytes()
}

pub(super) fn parse_id(bytes: &[u8]) -> io::Result<RequestId> {
    let bytes = bytes.try_into().map_err(|_| io::Error::other("a request id is not 16 bytes"))?;
    Ok(RequestId::from_bytes(bytes))
}

/// The offset in the journal of an entry's block, unless the entry holds the block itself.
pub(super) fn journal_offset(entry: Entry) -> Option<u64> {
    entry.value.is_empty().then_some(entry.stamp)
}

#[derive(Default)]
pub(super) struct Outcomes {
    cached: HashMap<u64, Bucket, foldhash::fast::RandomState>,
    /// Recorded by the apply in progress.
    unstored: BTreeMap<u64, Vec<(RequestId, Result<Timestamp>)>>,
    applies: u64,
}

#[derive(Default)]
pub(super) struct Bucket {
    commits: HashMap<RequestId, Timestamp, foldhash::fast::RandomState>,
    failures: HashMap<RequestId, Error>,
    bytes: usize,
    last_used: u64,
}

impl Bucket {
    pub fn get(&self, id: RequestId) -> Option<Result<Timestamp>> {
        self.commits.get(&id).copied().map(Ok).or_else(|| self.failures.get(&id).cloned().map(Err))
    }

    pub fn is_full(&self) -> bool {
        self.commits.len() + self.failures.len() >= limits::REQUEST_IDS_PER_INSTANT
    }

    fn insert(&mut self, id: RequestId, outcome: Result<Timestamp>) {
        match outcome {
            Ok(timestamp) => {
                self.bytes += 48;
                self.commits.insert(id, timestamp);
            }
            Err(error) => {
                self.bytes += 512 + error.key().map_or(0, <[u8]>::len);
                self.failures.insert(id, error);
            }
        }
    }
}

/// Visits the outcomes of a block of either format.
pub(super) fn unpack(
    bucket: u64,
    block: OutcomeBlock,
    mut visit: impl FnMut(RequestId, Result<Timestamp>),
) -> io::Result<()> {
    for commit in block.commits.chunks_exact(24) {
        let (id, timestamp) = commit.split_at(16);
        visit(parse_id(id)?, Ok(split_number(timestamp)?.0.into()));
    }
    let (mut rest, mut timestamp) = (&block.packed_commits[..], 0_u64);
    while let Some((tail, after)) = rest.split_first_chunk::<ID_TAIL_BYTES>() {
        rest = after;
        timestamp = timestamp.wrapping_add(decode_varint(&mut rest).map_err(damaged)?);
        visit(parse_id(&[&bucket.to_be_bytes()[3..], tail].concat())?, Ok(timestamp.into()));
    }
    for failure in block.failures {
        visit(parse_id(&failure.request_id)?, Err(failure.error.unwrap_or_default().into()));
    }
    Ok(())
}

pub(super) fn failure(id: RequestId, error: Error) -> Failure {
    Failure { request_id: Bytes::copy_from_slice(&id.to_bytes()), error: Some(error.into()) }
}

impl Reader<'_> {
    /// Visits the outcomes that an entry of the table stands for.
    pub(super) fn outcomes_in(
        self,
        entry: Entry,
        visit: impl FnMut(RequestId, Result<Timestamp>),
    ) -> io::Result<()> {
        let block = match journal_offset(entry) {
            Some(offset) => decode(self.files.outcomes.record(offset, self.access)?)?,
            None => decode(entry.value)?,
        };
        unpack(split_number(entry.key)?.0, block, visit)
    }

    fn bucket(self, bucket: u64) -> io::Result<Bucket> {
        let mut loaded = Bucket { bytes: 256, ..Bucket::default() };
        let (start, end) = (bucket.to_be_bytes(), (bucket + 1).to_be_bytes());
        let mut blocks = self.range(Table::Outcomes, &start, &end);
        while let Some(entry) = blocks.next()? {
            self.outcomes_in(entry, |id, outcome| loaded.insert(id, outcome))?;
        }
        Ok(loaded)
    }
}

impl super::Store {
    /// The outcome that `key`, or else `id`, has been given here so far, if it is remembered.
    pub fn outcome(
        &self,
        id: RequestId,
        key: Option<&IdempotencyKey>,
    ) -> Result<Option<Result<Timestamp>>> {
        let state = self.state();
        let now = Timestamp::from(state.meta.applied);
        self.read(&state, now, Access::Disk, |reader| {
            match key.map_or(Ok(None), |key| reader.keyed_outcome(key))? {
                None if id.time() >= horizon(now) => {
                    Ok(reader.bucket(bucket_of(id.time()))?.get(id))
                }
                keyed => Ok(keyed),
            }
        })
    }
}

impl Outcomes {
    /// Records an outcome, after [`Writer::outcome_bucket`] has shown that the id has none.
    pub fn record(&mut self, id: RequestId, outcome: Result<Timestamp>) {
        let bucket = bucket_of(id.time());
        if let Some(cached) = self.cached.get_mut(&bucket) {
            cached.insert(id, outcome.clone());
        }
        self.unstored.entry(bucket).or_default().push((id, outcome));
    }

    fn bound_cache(&mut self) {
        // Summing costs a pass over the buckets, so it is not done for every apply.
        self.applies += 1;
        if !self.applies.is_multiple_of(16) {
            return;
        }
        let mut bytes: usize = self.cached.values().map(|bucket| bucket.bytes).sum();
        if bytes > CACHED_BYTES || self.cached.len() > 512 {
            let mut by_age: Vec<_> =
                self.cached.iter().map(|(&key, b)| (b.last_used, key)).collect();
            by_age.sort_unstable();
            for (last_used, key) in by_age {
                let within_bounds = bytes <= CACHED_BYTES / 2 && self.cached.len() <= 256;
                if within_bounds || last_used + 1 == self.applies {
                    break;
                }
                bytes -= self.cached.remove(&key).map_or(0, |bucket| bucket.bytes);
            }
        }
    }
}

impl Writer {
    /// The bucket that holds `id`'s outcome, if it has one. The id must not be forgotten.
    pub(super) fn outcome_bucket(&mut self, id: RequestId) -> io::Result<&Bucket> {
        let number = bucket_of(id.time());
        if !self.outcomes.cached.contains_key(&number) {
            let loaded = self.reader(Access::Disk).bucket(number)?;
            self.outcomes.cached.insert(number, loaded);
        }
        let bucket = self.outcomes.cached.get_mut(&number).expect("it has been loaded");
        bucket.last_used = self.outcomes.applies;
        Ok(bucket)
    }

    /// Whether [`Writer::outcome_bucket`] would have nothing to load.
    pub(super) fn knows_outcomes_around(&self, id: RequestId) -> bool {
        let number = bucket_of(id.time());
        self.outcomes.cached.contains_key(&number) || {
            let (start, end) = (number.to_be_bytes(), (number + 1).to_be_bytes());
            matches!(
                self.reader(Access::Memory).range(Table::Outcomes, &start, &end).next(),
                Ok(None)
            )
        }
    }

    /// Ends an apply: stores what it recorded, and bounds the cache.
    pub(super) fn store_outcomes(&mut self) -> io::Result<()> {
        for (bucket, outcomes) in std::mem::take(&mut self.outcomes.unstored) {
            let mut outcomes = outcomes.into_iter();
            while outcomes.len() > 0 {
                self.store_block(bucket, &pack(&mut outcomes))?;
            }
        }
        self.outcomes.bound_cache();
        self.bound_journals()
    }

    fn store_block(&mut self, bucket: u64, block: &[u8]) -> io::Result<()> {
        let meta = &mut self.state.meta;
        meta.sequence += 1;
        let key = [bucket.to_be_bytes(), meta.sequence.to_be_bytes()].concat();
        let distance_ms = bucket.abs_diff(bucket_of(meta.applied.into())) * BUCKET_MS;
        if block.len() < JOURNAL_FROM_BYTES || u128::from(distance_ms) > CURRENT.as_millis() {
            return self.insert(Table::Outcomes, Entry { key: &key, stamp: 0, value: block });
        }
        let offset = self.state.outcomes.end;
        self.state.outcomes.end = self.files().outcomes.append(|out| out.extend_from_slice(block));
        self.insert(Table::Outcomes, Entry { key: &key, stamp: offset, value: &[] })
    }
}

/// Encodes as many outcomes as make one block.
fn pack(outcomes: &mut impl Iterator<Item = (RequestId, Result<Timestamp>)>) -> Vec<u8> {
    let (mut commits, mut failures) = (Vec::with_capacity(1024), Vec::new());
    let (mut last, mut failure_bytes) = (0, 0);
    while commits.len() + failure_bytes < BLOCK_BYTES
        && let Some((id, outcome)) = outcomes.next()
    {
        match outcome {
            Ok(timestamp) => {
                commits.extend_from_slice(&id.to_bytes()[16 - ID_TAIL_BYTES..]);
                encode_varint(timestamp.get().wrapping_sub(last), &mut commits);
                last = timestamp.get();
            }
            Err(error) => {
                let failure = failure(id, error);
                failure_bytes += failure.encoded_len();
                failures.push(failure);
            }
        }
    }
    OutcomeBlock { packed_commits: commits.into(), failures, ..Default::default() }.encode_to_vec()
}
