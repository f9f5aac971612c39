//! Removes from the disk what the state has stopped using, once nothing can read it.
//!
//! Every [`State`](super::State) holds the *pin* of its epoch, and so does the last checkpoint. What an epoch
//! gave up is removed when its pin and those of all earlier epochs have been dropped. By then a later
//! checkpoint is on disk, and every reader that could reach it has finished. This is epoch-based reclamation.

use std::{collections::VecDeque, io, ops::Range, sync::Weak};

use parking_lot::Mutex;

use super::state::Files;
use crate::storage::{btree::BlockRef, engine::USUAL_RECORD_BYTES};

/// What one epoch gave up.
pub(super) struct Garbage {
    pub pin: Weak<()>,
    /// Engine records, in descending runs.
    pub ids: Vec<Range<u64>>,
    /// Where each journal began at its end.
    pub history_start: u64,
    pub outcomes_start: u64,
}

/// Sorts the ids into descending runs that do not touch.
pub(super) fn runs(ids: impl IntoIterator<Item = Range<u64>>) -> Vec<Range<u64>> {
    let mut runs: Vec<_> = ids.into_iter().collect();
    runs.sort_unstable_by_key(|run| std::cmp::Reverse(run.start));
    runs.dedup_by(|earlier, later| {
        let touches = earlier.end >= later.start;
        if touches {
            *later = earlier.start..later.end.max(earlier.end);
        }
        touches
    });
    runs
}

pub(super) fn runs_of(blocks: Vec<BlockRef>) -> Vec<Range<u64>> {
    runs(blocks.into_iter().map(BlockRef::ids))
}

/// Puts ids in the form of [`Manifest::garbage`](crate::pb::Manifest).
pub(super) fn encode(ids: Vec<Range<u64>>) -> Vec<u64> {
    let mut end = 0;
    let pair =
        |run: Range<u64>| [run.start - std::mem::replace(&mut end, run.end), run.end - run.start];
    runs(ids).into_iter().rev().flat_map(pair).collect()
}

pub(super) fn decode(pairs: &[u64]) -> Vec<Range<u64>> {
    let mut end = 0_u64;
    runs(pairs.chunks_exact(2).map(|pair| {
        let start = end.saturating_add(pair[0]);
        end = start.saturating_add(pair[1]);
        start..end
    }))
}

#[derive(Default)]
pub(super) struct GarbageQueue(Mutex<VecDeque<Garbage>>);

impl GarbageQueue {
    pub fn push(&self, garbage: Garbage) {
        self.0.lock().push_back(garbage);
    }

    /// Adds ids that belong to no epoch. Nothing is removed until `pin` has been dropped.
    pub fn push_first(&self, pin: Weak<()>, ids: Vec<Range<u64>>) {
        self.0.lock().push_front(Garbage { pin, ids, history_start: 0, outcomes_start: 0 });
    }

    pub fn clear(&self) {
        self.0.lock().clear();
    }

    /// About how much is waiting.
    pub fn bytes(&self) -> u64 {
        let queue = self.0.lock();
        let runs = queue.iter().flat_map(|garbage| &garbage.ids);
        let records: u64 = runs.map(|run| run.end - run.start).sum();
        let starts = |garbage: &Garbage| garbage.history_start + garbage.outcomes_start;
        // What was found at the start knows nothing of the journals.
        let first = queue.iter().map(starts).find(|&starts| starts > 0).unwrap_or(0);
        let journals = queue.back().map_or(0, starts).saturating_sub(first);
        records * USUAL_RECORD_BYTES + journals
    }

    /// All the ids that are waiting.
    pub fn ids(&self) -> Vec<Range<u64>> {
        self.0.lock().iter().flat_map(|garbage| garbage.ids.clone()).collect()
    }

    /// Removes up to `records` that nothing can read. Returns whether there may be more.
    pub fn remove_some(&self, files: &Files, mut records: u64) -> io::Result<bool> {
        // Held throughout, so that a checkpoint lists whatever the engine has not been told to remove.
        let mut queue = self.0.lock();
        while let Some(garbage) = queue.front_mut().filter(|oldest| oldest.pin.strong_count() == 0)
        {
            while let Some(run) = garbage.ids.last_mut() {
                while !run.is_empty() {
                    if records == 0 {
                        return Ok(true);
                    }
                    files.pager.forget(run.start);
                    files.pager.engine().remove(run.start)?;
                    (run.start, records) = (run.start + 1, records - 1);
                }
                garbage.ids.pop();
            }
            files.history.trim(garbage.history_start)?;
            files.outcomes.trim(garbage.outcomes_start)?;
            queue.pop_front();
        }
        Ok(false)
    }
}
