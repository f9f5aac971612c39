//! Totals over runs that passed. Its size does not grow with their number.

use std::{collections::BTreeMap, fmt};

use neap_suite::history::{Outcome, Record, Watched};

use crate::{
    Cluster,
    suite::{Fault, Workload},
};

/// What a node logs when it has caught up by snapshot.
const SNAPSHOT_LOG_LINE: &str = "received a copy of the state";

type Counts = BTreeMap<String, u64>;

/// What one or more runs did.
#[derive(Debug, Default)]
pub struct Report {
    faults: Counts,
    /// By workload.
    committed: Counts,
    /// By the kind of error.
    failed: Counts,
    /// The runs in which each workload's history was valid.
    valid: Counts,
    /// Signs that the runs reached what they are meant to.
    seen: Counts,
}

impl Report {
    pub(super) fn add_fault(&mut self, fault: &Fault) {
        add(&mut self.faults, fault.name, 1);
    }

    pub(super) fn add_sign(&mut self, what: &str) {
        self.add_signs(what, 1);
    }

    pub(super) fn add_signs(&mut self, what: &str, count: u64) {
        add(&mut self.seen, what, count);
    }

    pub(super) fn add_run(
        &mut self,
        workloads: &[Workload],
        history: &[Record],
        resolved: u64,
        cluster: &Cluster,
    ) {
        for txn in history {
            match txn.outcome {
                Outcome::Failed(kind) => add(&mut self.failed, &format!("{kind:?}"), 1),
                Outcome::Wrote(_) | Outcome::Read => add(&mut self.committed, txn.workload, 1),
            }
        }
        workloads.iter().for_each(|workload| add(&mut self.valid, workload.name, 1));
        let writes = history.iter().filter_map(Record::commit_timestamp).count();
        let installs =
            cluster.nodes().iter().map(|node| node.log().matches(SNAPSHOT_LOG_LINE).count());
        add(&mut self.seen, "commits that wrote", writes as u64);
        add(&mut self.seen, "unknown outcomes resolved", resolved);
        add(&mut self.seen, "snapshots installed", installs.sum::<usize>() as u64);
        add(
            &mut self.seen,
            &format!("runs ending with {} equal replicas", cluster.members().count()),
            1,
        );
    }

    pub(super) fn add_watches(&mut self, watched: &[Watched]) {
        add(&mut self.seen, "watches", watched.len() as u64);
        add(
            &mut self.seen,
            "commits watched",
            watched.iter().map(|watch| watch.commits.len() as u64).sum(),
        );
    }

    pub fn faults(&self) -> u64 {
        self.faults.values().sum()
    }

    pub fn committed(&self) -> u64 {
        self.committed.values().sum()
    }

    pub fn merge(&mut self, other: Self) {
        for (ours, theirs) in [
            (&mut self.faults, other.faults),
            (&mut self.committed, other.committed),
            (&mut self.failed, other.failed),
            (&mut self.valid, other.valid),
            (&mut self.seen, other.seen),
        ] {
            theirs.iter().for_each(|(name, &count)| add(ours, name, count));
        }
    }
}

fn add(counts: &mut Counts, name: &str, count: u64) {
    *counts.entry(name.into()).or_default() += count;
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for (title, counts) in [
            (format!("faults: {}", self.faults()), &self.faults),
            (format!("committed transactions: {}", self.committed()), &self.committed),
            (format!("failed transactions: {}", self.failed.values().sum::<u64>()), &self.failed),
            ("histories judged valid".into(), &self.valid),
            ("along the way".into(), &self.seen),
        ] {
            writeln!(f, "{title}")?;
            counts.iter().try_for_each(|(name, count)| writeln!(f, "{count:>9}  {name}"))?;
        }
        Ok(())
    }
}
