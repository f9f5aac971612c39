//! Finds the first range delete after a snapshot that reaches into a set of keys, without a pass over all of them.
//!
//! The table of range deletes is in timestamp order, and two things let a search skip most of it:
//! - The ranges of one commit are sorted and disjoint, so they are bisected.
//! - Timestamps form a tree of aligned *windows*, each an eighth of its parent. A window's *summary* covers every
//!   range that was deleted in it, so keys that miss the summary skip the window.
//!
//! Summaries are a cache: made when first needed, never stored, and widened if they are large. They decide how
//! much of the table is read, never the answer. A window is summarized only if it lies after the snapshot, so that
//! collection has removed none of it, and is wholly applied, so that its summary stays true.

use std::{io, ops::RangeInclusive, sync::Arc};

use bytes::Bytes;
use neap_proto::{Error, KeyRange, Timestamp, buffer::Spans};
use parking_lot::Mutex;
use prost::Message;
use quick_cache::{Weighter, unsync::Cache};

use super::state::{Reader, Table, time_key};
use crate::storage::{
    btree::{Access, would_block},
    damage::decode,
};

/// This many range deletes are quicker to read than to search.
const FEW: usize = 16;
/// A window has `1 << CHILD_BITS` children.
const CHILD_BITS: u32 = 3;
/// A commit with more ranges is only bisected. Summaries of a few such commits would fill the cache.
const LARGE_COMMIT_RANGES: u32 = 256;
const SUMMARY_RANGES: usize = 4096;
const SUMMARY_KEY_BYTES: usize = 512 << 10;
/// The memory for all summaries. Past it, a search reads more of the table.
const CACHE_BYTES: u64 = 16 << 20;

type Times = RangeInclusive<u64>;
/// Sorted, disjoint ranges. They are encoded, which takes a third of the memory.
type Summary = Arc<[Box<[u8]>]>;

pub(super) struct Summaries(Mutex<Cache<Times, Summary, MemoryBytes>>);

impl Default for Summaries {
    fn default() -> Self {
        Self(Mutex::new(Cache::with_weighter(4096, CACHE_BYTES, MemoryBytes)))
    }
}

struct MemoryBytes;

impl Weighter<Times, Summary> for MemoryBytes {
    fn weight(&self, _: &Times, summary: &Summary) -> u64 {
        summary.iter().map(|range| 32 + range.len() as u64).sum()
    }
}

enum Deletes {
    /// All of them, each with its timestamp.
    Few(Vec<(u64, KeyRange)>),
    /// More, all in this window and in none of its children alone.
    Many(Times),
}

impl Reader<'_> {
    /// The conflict with the first range delete after `snapshot` that reaches into `spans`.
    pub(super) fn first_range_deleted(
        self,
        spans: &Spans,
        snapshot: Timestamp,
    ) -> io::Result<Option<Error>> {
        let found = self.search(spans, snapshot.get() + 1..=self.state.meta.applied, true)?;
        Ok(found.map(|(key, timestamp)| Error::conflict(&key, timestamp.into())))
    }

    /// `may_summarize` is false below a summary. Any that is missing there has been evicted, and to make it again
    /// for each search would cost more than to read the table.
    fn search(
        self,
        spans: &Spans,
        times: Times,
        mut may_summarize: bool,
    ) -> io::Result<Option<(Bytes, u64)>> {
        let misses = |summary: Option<Summary>| {
            let Some(summary) = summary else { return Ok(false) };
            let range_at =
                |place| summary.get(place as usize).map(|it| decode(&it[..])).transpose();
            first_common_key(spans, range_at).map(|key| key.is_none())
        };
        if misses(self.cached(&times))? {
            return Ok(None);
        }
        let window = match self.deletes_in(&times)? {
            Deletes::Few(all) => {
                return Ok(all.iter().find_map(|(at, range)| Some((spans.first_in(range)?, *at))));
            }
            // The caller's thread must not be kept for long.
            Deletes::Many(_) if self.access == Access::Memory => return Err(would_block()),
            Deletes::Many(window) => window,
        };
        let (&first, &last) = (window.start(), window.end());
        let part = |part| {
            let found = self.find(Table::DeletedRanges, &time_key(first, part))?;
            found.map(|found| decode(found.entry().value)).transpose()
        };
        let is_large_commit = first == last && part(LARGE_COMMIT_RANGES)?.is_some();
        if !is_large_commit && times.contains(&first) && times.contains(&last) {
            let summary =
                if may_summarize { Some(self.summary(&window)?) } else { self.cached(&window) };
            if misses(summary)? {
                return Ok(None);
            }
            may_summarize = false;
        }
        if first == last {
            return Ok(first_common_key(spans, part)?.map(|key| (key, first)));
        }
        for child in children(&window) {
            let clipped = *child.start().max(times.start())..=*child.end().min(times.end());
            if let Some(found) = self.search(spans, clipped, may_summarize)? {
                return Ok(Some(found));
            }
        }
        Ok(None)
    }

    fn deletes_in(self, times: &Times) -> io::Result<Deletes> {
        let (start, end) = (time_key(*times.start(), 0), time_key(*times.end(), u32::MAX));
        let entries = || self.range(Table::DeletedRanges, &start, &end);
        let (mut forwards, mut few) = (entries(), Vec::new());
        while few.len() <= FEW {
            let Some(entry) = forwards.next()? else { return Ok(Deletes::Few(few)) };
            few.push((entry.stamp, decode(entry.value)?));
        }
        let first = few[0].0;
        let last = entries().reverse(true).next()?.map_or(first, |entry| entry.stamp);
        let bits = (u64::BITS - (first ^ last).leading_zeros()).next_multiple_of(CHILD_BITS);
        let mask = 1_u64.checked_shl(bits).map_or(u64::MAX, |size| size - 1);
        Ok(Deletes::Many(first & !mask..=first | mask))
    }

    fn cached(self, window: &Times) -> Option<Summary> {
        self.files.summaries.0.lock().get(window).cloned()
    }

    fn summary(self, window: &Times) -> io::Result<Summary> {
        if let Some(summary) = self.cached(window) {
            return Ok(summary);
        }
        let mut union = Spans::default();
        let mut add = |range| {
            union.insert(range);
            union.widen_to(SUMMARY_RANGES, SUMMARY_KEY_BYTES);
        };
        if window.start() == window.end() {
            let (start, end) = (time_key(*window.start(), 0), time_key(*window.end(), u32::MAX));
            let mut entries = self.range(Table::DeletedRanges, &start, &end);
            while let Some(entry) = entries.next()? {
                add(decode(entry.value)?);
            }
        } else {
            for child in children(window) {
                match self.deletes_in(&child)? {
                    Deletes::Few(all) => all.into_iter().for_each(|(_, range)| add(range)),
                    Deletes::Many(inner) => {
                        for range in self.summary(&inner)?.iter() {
                            add(decode(&range[..])?);
                        }
                    }
                }
            }
        }
        let summary: Summary = union.iter().map(|range| range.encode_to_vec().into()).collect();
        self.files.summaries.0.lock().insert(window.clone(), summary.clone());
        Ok(summary)
    }
}

/// In order. `window` has more than one timestamp.
fn children(window: &Times) -> impl Iterator<Item = Times> {
    let (first, last) = (*window.start(), *window.end());
    let bits = (last - first).ilog2() / CHILD_BITS * CHILD_BITS;
    (first >> bits..=last >> bits)
        .map(move |child| child << bits..=child << bits | ((1 << bits) - 1))
}

/// The least key that lies both in `spans` and in a list of sorted, disjoint ranges. `range_at` gives the range at
/// a place in that list, or `None` past its end. The cost follows the shorter of the two.
fn first_common_key(
    spans: &Spans,
    range_at: impl Fn(u32) -> io::Result<Option<KeyRange>>,
) -> io::Result<Option<Bytes>> {
    let mut place = 0;
    while let Some(range) = range_at(place)? {
        let onwards = KeyRange { start: range.start.clone(), end: Bytes::new() };
        let Some(key) = spans.first_in(&onwards) else { break };
        if range.ends_after(&key) {
            return Ok(Some(key));
        }
        // Skips the ranges that end before `key`, by steps that first double and then halve.
        let is_before = |at| range_at(at).map(|range| range.is_some_and(|r| !r.ends_after(&key)));
        let mut step = 1;
        while is_before(place + step)? {
            (place, step) = (place + step, step * 2);
        }
        while step > 1 {
            step /= 2;
            place += if is_before(place + step)? { step } else { 0 };
        }
        place += 1;
    }
    Ok(None)
}
