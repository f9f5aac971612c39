//! Timestamps respect real time, whatever the nodes' clocks say.
//!
//! Once a transaction has ended, any that begins has a snapshot no older than what that one read or
//! wrote, and commits later still. With the replay, this makes serializability strict.

use std::{collections::HashSet, time::Duration};

use anyhow::{Result, bail, ensure};
use neap_client::Timestamp;

use crate::history::Record;

/// The newest timestamp that callers knew of at each moment.
pub(super) struct Known<'a>(Vec<(Duration, Timestamp, &'a Record)>);

impl<'a> Known<'a> {
    pub fn of(history: &'a [Record]) -> Self {
        let learnt =
            |txn: &'a Record| Some((txn.time.end, txn.commit_timestamp().or(txn.snapshot)?, txn));
        let mut rises: Vec<_> = history.iter().filter_map(learnt).collect();
        rises.sort_by_key(|&(time, ..)| time);
        rises.dedup_by(|next, kept| next.1 <= kept.1);
        Self(rises)
    }

    /// The newest timestamp known before `time`, and the transaction that showed it.
    pub fn before(&self, time: Duration) -> Option<(Timestamp, &'a Record)> {
        let earlier = &self.0[..self.0.partition_point(|&(learnt, ..)| learnt < time)];
        earlier.last().map(|&(_, timestamp, txn)| (timestamp, txn))
    }
}

pub fn check(history: &[Record]) -> Result<()> {
    let known = Known::of(history);
    let mut taken = HashSet::new();
    for txn in history {
        let commit = txn.commit_timestamp();
        if let Some(commit) = commit {
            ensure!(taken.insert(commit), "two commits share a timestamp; one is {txn:?}");
            ensure!(txn.snapshot < Some(commit), "a commit is not after its snapshot: {txn:?}");
        }
        let Some((floor, earlier)) = known.before(txn.time.start) else { continue };
        if txn.snapshot.is_some_and(|snapshot| snapshot < floor) {
            bail!("a stale snapshot:\n{txn:?}\nbegan after the end of\n{earlier:?}");
        }
        if commit.is_some_and(|commit| commit <= floor) {
            bail!("a commit in the past:\n{txn:?}\nbegan after the end of\n{earlier:?}");
        }
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use neap_client::Isolation::ReadCommitted;

    use super::*;
    use crate::history::planted::*;

    #[test]
    fn planted_anomalies_are_rejected() {
        let write = |snapshot, commit| txn(snapshot, commit, &[put("x", "1")]);
        check(&[write(1, 5), txn(4, 0, &[]), write(5, 6).later()]).unwrap();

        assert!(check(&[write(1, 5), txn(4, 0, &[]).later()]).is_err(), "stale snapshot");
        assert!(check(&[txn(5, 0, &[]), txn(4, 0, &[]).later()]).is_err(), "reads go back");
        assert!(check(&[write(1, 5), write(0, 4).at(ReadCommitted).later()]).is_err(), "past");
        assert!(check(&[write(1, 5), write(2, 5)]).is_err(), "shared timestamp");
        assert!(check(&[write(5, 5)]).is_err(), "commit at its snapshot");
    }
}
