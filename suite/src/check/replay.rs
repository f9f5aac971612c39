//! Replays the commits in timestamp order on a model, and asks the model every question that the
//! cluster was asked.
//!
//! - A read at a snapshot must match exactly, even in a transaction that went on to fail.
//! - A read with no snapshot must match at some moment while its transaction ran.
//! - A serializable writer's reads must still match just before its commit. A phantom fails here.
//! - No other commit may have written a transaction's keys between its snapshot and its commit.
//!
//! So a lost commit, or one that applied but was reported as failed, shows in the next read.

use std::{collections::BTreeMap, ops::Range};

use anyhow::{Result, bail, ensure};
use neap_client::{Isolation, Timestamp};

use super::real_time::Known;
use crate::history::{Record, Step, added, only};

/// Every version of every key, oldest first. `None` is a tombstone.
#[derive(Default)]
struct Model(BTreeMap<String, Vec<(Timestamp, Option<String>)>>);

pub fn check(history: &[Record]) -> Result<()> {
    let mut commits: Vec<_> =
        history.iter().filter_map(|txn| Some((txn.commit_timestamp()?, txn))).collect();
    commits.sort_by_key(|&(timestamp, _)| timestamp);
    let mut model = Model::default();
    for &(timestamp, txn) in &commits {
        model.validate(txn)?;
        model.apply(&txn.steps, timestamp);
    }

    let known = Known::of(history);
    for txn in history {
        if let Some(snapshot) = txn.snapshot {
            (0..txn.steps.len()).try_for_each(|step| model.expect(txn, step, snapshot))?;
            continue;
        }
        let floor = known.before(txn.time.start).map_or(Timestamp::ZERO, |(floor, _)| floor);
        let since = &commits[commits.partition_point(|&(timestamp, _)| timestamp <= floor)..];
        // A commit that began after this transaction ended bounds what it can have seen.
        let concurrent = since.iter().take_while(|(timestamp, other)| {
            other.time.start <= txn.time.end && Some(*timestamp) != txn.commit_timestamp()
        });
        for step in 0..txn.steps.len() {
            if !concurrent.clone().any(|&(at, _)| model.mismatch(txn, step, at).is_none()) {
                model.expect(txn, step, floor)?;
            }
        }
    }
    Ok(())
}

impl Model {
    /// Judges a transaction that is the next to commit.
    fn validate(&self, txn: &Record) -> Result<()> {
        let Some(snapshot) = txn.snapshot else { return Ok(()) };
        let overwrites = txn.steps.iter().filter(|step| !matches!(step, Step::Add { .. }));
        let written = overwrites.filter_map(Step::written);
        for (key, versions) in written.flat_map(|keys| self.0.range(keys)) {
            let newer = versions.last().filter(|(timestamp, _)| *timestamp > snapshot);
            ensure!(newer.is_none(), "a lost update: {key} had become {newer:?} under\n{txn:?}");
        }
        if txn.isolation == Isolation::Serializable {
            for step in 0..txn.steps.len() {
                if let Some(truth) = self.mismatch(txn, step, Timestamp::MAX) {
                    bail!(
                        "not serializable: at its commit, step {step} would find {truth:?} in\n{txn:?}"
                    );
                }
            }
        }
        Ok(())
    }

    fn apply(&mut self, steps: &[Step], timestamp: Timestamp) {
        for step in steps {
            match step {
                Step::Add { key, delta } => {
                    let versions = self.0.entry(key.clone()).or_default();
                    let sum = added(versions.last().and_then(|(_, value)| value.as_ref()), *delta);
                    versions.push((timestamp, Some(sum)));
                }
                Step::Put { key, value } | Step::Claim { key, value, .. } => {
                    self.0.entry(key.clone()).or_default().push((timestamp, Some(value.clone())))
                }
                Step::Delete { keys } => {
                    for (_, versions) in self.0.range_mut(keys.clone()) {
                        versions.push((timestamp, None));
                    }
                }
                Step::Get { .. } | Step::Scan { .. } => {}
            }
        }
    }

    fn expect(&self, txn: &Record, step: usize, at: Timestamp) -> Result<()> {
        match self.mismatch(txn, step, at) {
            None => Ok(()),
            Some(truth) => bail!(
                "a wrong read: the commits up to {at} give {truth:?} for step {step} of\n{txn:?}"
            ),
        }
    }

    /// What a step should have found at a timestamp, if it found something else.
    fn mismatch(&self, txn: &Record, step: usize, at: Timestamp) -> Option<Vec<(String, String)>> {
        let earlier = &txn.steps[..step];
        match &txn.steps[step] {
            Step::Get { key, found } => {
                let truth = self.view(&only(key), at, earlier);
                (truth.first().map(|(_, value)| value) != found.as_ref()).then_some(truth)
            }
            Step::Scan { scan, found } => {
                let mut truth = self.view(&scan.keys, at, earlier);
                if scan.reverse {
                    truth.reverse();
                }
                truth.truncate(scan.limit.unwrap_or(usize::MAX));
                (truth != *found).then_some(truth)
            }
            _ => None,
        }
    }

    /// A range as of a timestamp, under a transaction's own writes.
    fn view(&self, keys: &Range<String>, at: Timestamp, own: &[Step]) -> Vec<(String, String)> {
        let visible = self.0.range(keys.clone()).filter_map(|(key, versions)| {
            let upto = &versions[..versions.partition_point(|(timestamp, _)| *timestamp <= at)];
            Some((key.clone(), upto.last()?.1.clone()?))
        });
        let mut view: BTreeMap<_, _> = visible.collect();
        for step in own {
            match step {
                Step::Put { key, value } if keys.contains(key) => {
                    view.insert(key.clone(), value.clone());
                }
                Step::Add { key, delta } if keys.contains(key) => {
                    view.insert(key.clone(), added(view.get(key), *delta));
                }
                Step::Delete { keys } => view.retain(|key, _| !keys.contains(key)),
                _ => {}
            }
        }
        view.into_iter().collect()
    }
}

#[cfg(test)]
mod tests {
    use Isolation::{ReadCommitted, Snapshot};

    use super::*;
    use crate::history::planted::*;

    #[track_caller]
    fn rejected(history: &[Record], anomaly: &str) {
        let verdict = check(history).unwrap_err().to_string();
        assert!(verdict.starts_with(anomaly), "{verdict}");
    }

    #[test]
    fn a_phantom_is_rejected_where_it_is_forbidden() {
        let insert = |commit, key| txn(1, commit, &[scan(&[]), put(key, "1"), scan(&[(key, "1")])]);
        rejected(&[insert(2, "a"), insert(3, "b")], "not serializable");
        check(&[insert(2, "a").at(Snapshot), insert(3, "b").at(Snapshot)]).unwrap();
        rejected(&[insert(2, "a").at(Snapshot), insert(3, "a").at(Snapshot)], "a lost update");
    }

    #[test]
    fn reads_that_disagree_with_the_commits_are_rejected() {
        let write = || txn(1, 2, &[put("x", "1")]);
        let read = |snapshot, found| txn(snapshot, 0, &[get("x", found)]);
        check(&[write(), read(1, ""), read(2, "1")]).unwrap();
        rejected(&[write(), read(2, "")], "a wrong read");
        rejected(&[write(), read(1, "1")], "a wrong read");
        rejected(&[write().failed(), read(2, "1")], "a wrong read");
        let delete = txn(2, 3, &[Step::Delete { keys: only("x") }]);
        rejected(&[write(), delete, read(3, "1")], "a wrong read");

        let latest = |found| read(0, found).at(ReadCommitted);
        check(&[write(), latest(""), latest("1")]).unwrap();
        rejected(&[write(), latest("").later()], "a wrong read");
        rejected(&[write().later(), latest("1")], "a wrong read");
    }
}
