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
//! Ids are grouped by time into buckets. A batch of commits writes one block to each bucket it
//! touches, which is usually one; recently used buckets are kept whole in memory. A commit therefore
//! costs no engine read and no engine write of its own here.

use std::{
    collections::{BTreeMap, HashMap},
    io,
};

use bytes::Bytes;
use neap_proto::{Error, RequestId, Result, Timestamp, limits};
use prost::Message;

use super::{
    keys,
    staging::{Splice, Staging},
};
use crate::pb::{Failure, OutcomeBlock};

const BUCKET_MS: u64 = 256;
const CACHED_BYTES: usize = 8 << 20;
const COMMIT_BYTES: usize = 24;

fn bucket_of(time: Timestamp) -> u64 {
    time.unix_ms() / BUCKET_MS
}

/// Ids with an earlier time are forgotten.
pub(super) fn horizon(now: Timestamp) -> Timestamp {
    now.saturating_sub(limits::REQUEST_ID_AGE + limits::OUTCOME_RETENTION)
}

/// The engine key below which every block is forgotten.
pub(super) fn forgotten_below(now: Timestamp) -> Vec<u8> {
    keys::outcomes(bucket_of(horizon(now)), 0)
}

pub(super) fn parse_id(bytes: &[u8]) -> io::Result<RequestId> {
    let bytes = bytes.try_into().map_err(|_| super::damaged("a request id is not 16 bytes"))?;
    Ok(RequestId::from_bytes(bytes))
}

#[derive(Default)]
pub(super) struct Outcomes {
    cached: HashMap<u64, Bucket>,
    /// Recorded by the apply in progress.
    unwritten: BTreeMap<u64, (Vec<u8>, Vec<Failure>)>,
    applies: u64,
}

#[derive(Default)]
pub(super) struct Bucket {
    outcomes: HashMap<RequestId, Result<Timestamp>>,
    bytes: usize,
    last_used: u64,
}

impl Bucket {
    pub fn get(&self, id: RequestId) -> Option<&Result<Timestamp>> {
        self.outcomes.get(&id)
    }

    pub fn is_full(&self) -> bool {
        self.outcomes.len() >= limits::REQUEST_IDS_PER_INSTANT
    }

    fn insert(&mut self, id: RequestId, outcome: Result<Timestamp>) {
        self.bytes += if outcome.is_ok() { 64 } else { 512 };
        self.outcomes.insert(id, outcome);
    }

    fn load(records: &Staging, bucket: u64) -> io::Result<Self> {
        let mut loaded = Self { bytes: 256, ..Self::default() };
        let mut cursor =
            records.range(&keys::outcomes(bucket, 0), &keys::outcomes(bucket + 1, 0), false);
        while let Some((_, stored)) = cursor.next()? {
            let block: OutcomeBlock = super::decode(stored)?;
            for commit in block.commits.chunks_exact(COMMIT_BYTES) {
                let (id, timestamp) = commit.split_last_chunk().expect("a whole chunk");
                loaded.insert(parse_id(id)?, Ok(u64::from_be_bytes(*timestamp).into()));
            }
            for failure in block.failures {
                let error = Error::from(failure.error.unwrap_or_default());
                loaded.insert(parse_id(&failure.request_id)?, Err(error));
            }
        }
        Ok(loaded)
    }
}

impl Outcomes {
    /// The bucket that holds `id`'s outcome, if it has one. The id must not be forgotten.
    pub fn bucket(&mut self, records: &Staging, id: RequestId) -> io::Result<&Bucket> {
        use std::collections::hash_map::Entry;
        let bucket = match self.cached.entry(bucket_of(id.time())) {
            Entry::Occupied(entry) => entry.into_mut(),
            Entry::Vacant(entry) => {
                let loaded = Bucket::load(records, *entry.key())?;
                entry.insert(loaded)
            }
        };
        bucket.last_used = self.applies;
        Ok(bucket)
    }

    /// Records an outcome, after [`Outcomes::bucket`] has shown that the id has none.
    pub fn record(&mut self, id: RequestId, outcome: Result<Timestamp>) {
        let bucket = bucket_of(id.time());
        let (commits, failures) = self.unwritten.entry(bucket).or_default();
        match &outcome {
            Ok(timestamp) => {
                commits.extend(id.to_bytes());
                commits.extend(timestamp.get().to_be_bytes());
            }
            Err(error) => failures.push(Failure {
                request_id: Bytes::copy_from_slice(&id.to_bytes()),
                error: Some(error.clone().into()),
            }),
        }
        self.cached.get_mut(&bucket).expect("the bucket was looked up").insert(id, outcome);
    }

    /// Ends an apply: adds what it recorded to `writes`, and bounds the cache.
    pub fn finish(&mut self, sequence: u64, writes: &mut Vec<Splice>) {
        for (bucket, (commits, failures)) in std::mem::take(&mut self.unwritten) {
            let block = OutcomeBlock { commits: commits.into(), failures };
            writes.push((keys::outcomes(bucket, sequence), 0, block.encode_to_vec().into()));
        }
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
