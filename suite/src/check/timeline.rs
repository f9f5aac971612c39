//! Pairs etcd's revisions with timestamps. A commit has one of each, and they rise together.
//!
//! The native watchers learn the pairs. With them, what an etcd watch delivered can be judged like any other watch.

use std::collections::BTreeMap;

use anyhow::{Result, ensure};
use neap_client::Timestamp;

use crate::history::{Events, Scan, Watched};

/// What one etcd watch of a workload delivered: as [`Watched`], by revision.
pub struct Span {
    pub workload: &'static str,
    pub after: u64,
    pub through: u64,
    pub commits: Vec<(u64, Events)>,
}

#[derive(Default)]
pub struct Timeline(BTreeMap<u64, Timestamp>);

impl Timeline {
    pub fn learn(&mut self, revision: u64, timestamp: Timestamp) -> Result<()> {
        let known = *self.0.entry(revision).or_insert(timestamp);
        let (before, after) =
            (self.0.range(..revision).next_back(), self.0.range(revision + 1..).next());
        ensure!(
            known == timestamp
                && before.is_none_or(|(_, &at)| at < known)
                && after.is_none_or(|(_, &at)| at > known),
            "revision {revision} is at {timestamp}, which does not fit with {before:?}, {known} and {after:?}"
        );
        Ok(())
    }

    /// Cuts the span at each revision that no native watcher has seen, as all of them may have expired in a fault.
    pub fn translate(&self, Span { workload, mut after, through, commits }: Span) -> Vec<Watched> {
        let (mut parts, mut known) = (Vec::new(), Vec::new());
        let mut end_part = |after: u64, through: u64, commits| {
            let mut inside =
                self.0.range(after + 1..).take_while(|&(&revision, _)| revision <= through);
            let Some((_, &first)) = inside.next() else { return };
            let (after, through) =
                ((first.get() - 1).into(), inside.last().map_or(first, |(_, &last)| last));
            parts.push(Watched {
                workload,
                keys: Scan::all().keys,
                only_changes: true,
                after,
                through,
                commits,
            });
        };
        for (revision, events) in commits {
            match self.0.get(&revision) {
                Some(&timestamp) => known.push((timestamp, events)),
                None => end_part(
                    std::mem::replace(&mut after, revision),
                    revision,
                    std::mem::take(&mut known),
                ),
            }
        }
        end_part(after, through, known);
        parts
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn timeline() -> Timeline {
        let mut timeline = Timeline::default();
        [2, 3, 4, 6, 9]
            .iter()
            .for_each(|&revision| timeline.learn(revision, (10 * revision).into()).unwrap());
        timeline
    }

    #[test]
    fn a_revision_with_two_timestamps_or_out_of_order_is_rejected() {
        for (revision, timestamp, fits) in
            [(3, 30, true), (5, 41, true), (3, 31, false), (5, 40, false), (5, 61, false)]
        {
            assert_eq!(
                timeline().learn(revision, timestamp.into()).is_ok(),
                fits,
                "{revision} at {timestamp}"
            );
        }
    }

    #[test]
    fn a_span_covers_the_revisions_that_it_skipped_and_is_cut_at_an_unknown_one() {
        let commits = [3, 5, 6].map(|revision| (revision, Events::new())).into();
        let parts =
            timeline().translate(Span { workload: "planted", after: 2, through: 8, commits });
        let parts =
            parts.iter().map(|part| (part.after.get(), part.through.get(), part.commits.len()));
        assert_eq!(parts.collect::<Vec<_>>(), [(29, 40, 1), (59, 60, 1)]);
    }
}
