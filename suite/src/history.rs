//! What the callers did and were told: all that the checks have to go on.
//!
//! No outcome in a history is unknown. A caller that is told so resolves it before it goes on.

use std::{ops::Range, time::Duration};

use neap_client::{ErrorKind, Isolation, Timestamp};

pub(super) const CLAIM_TTL: Duration = Duration::from_millis(300);

/// One transaction.
#[derive(Clone, Debug)]
pub struct Record {
    pub workload: &'static str,
    pub kind: Kind,
    pub isolation: Isolation,
    /// From before its first call until its outcome was known, by the test's monotonic clock.
    pub time: Range<Duration>,
    /// `None` if each read takes its own, or if it failed to begin.
    pub snapshot: Option<Timestamp>,
    /// The calls that succeeded, in order. Keys are given without the workload's prefix.
    pub steps: Vec<Step>,
    pub outcome: Outcome,
}

/// Where a transaction is kept until it commits.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    ClientHeld,
    ServerHeld,
    Etcd,
    /// No transaction: one read, or a batch of writes.
    Plain,
}

#[derive(Clone, Debug)]
pub enum Step {
    Get {
        key: String,
        found: Option<String>,
    },
    Scan {
        scan: Scan,
        found: Vec<(String, String)>,
    },
    Put {
        key: String,
        value: String,
    },
    Delete {
        keys: Range<String>,
    },
    Add {
        key: String,
        delta: i64,
    },
    /// A put with a TTL of [`CLAIM_TTL`], if the key has this version; zero stands for an absent key.
    Claim {
        key: String,
        value: String,
        if_version: Timestamp,
    },
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Scan {
    pub keys: Range<String>,
    pub reverse: bool,
    pub limit: Option<usize>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Outcome {
    Wrote(Timestamp),
    /// It committed, and had nothing to write.
    Read,
    Failed(ErrorKind),
}

/// What one watch of a workload's keys delivered.
#[derive(Clone, Debug)]
pub struct Watched {
    pub workload: &'static str,
    pub keys: Range<String>,
    /// Whether it leaves out the delete of a key that was absent, as etcd's watches do.
    pub only_changes: bool,
    pub after: Timestamp,
    pub through: Timestamp,
    pub commits: Vec<(Timestamp, Events)>,
}

/// Keys with their new values; `None` is a delete.
pub type Events = Vec<(String, Option<String>)>;

/// A counter after an add.
pub(super) fn added(value: Option<&String>, delta: i64) -> String {
    (value.map_or(0, |value| value.parse::<i64>().expect("workloads add only to numbers")) + delta)
        .to_string()
}

impl Record {
    pub fn commit_timestamp(&self) -> Option<Timestamp> {
        match self.outcome {
            Outcome::Wrote(timestamp) => Some(timestamp),
            Outcome::Read | Outcome::Failed(_) => None,
        }
    }
}

impl Step {
    /// The keys that it writes, if any.
    pub fn written(&self) -> Option<Range<String>> {
        match self {
            Self::Put { key, .. } | Self::Add { key, .. } | Self::Claim { key, .. } => {
                Some(only(key))
            }
            Self::Delete { keys } => Some(keys.clone()),
            Self::Get { .. } | Self::Scan { .. } => None,
        }
    }
}

impl Scan {
    /// Every key of a workload. They are printable ASCII.
    pub fn all() -> Self {
        Self { keys: String::new().."\x7f".into(), reverse: false, limit: None }
    }
}

/// The range that holds one key.
pub(super) fn only(key: &str) -> Range<String> {
    key.into()..format!("{key}\0")
}

/// Histories written out by tests of the checks.
#[cfg(test)]
pub(super) mod planted {
    use super::*;

    /// A serializable transaction. If it writes, it commits at `commit`. All overlap in time.
    pub fn txn(snapshot: u64, commit: u64, steps: &[Step]) -> Record {
        let writes = steps.iter().any(|step| step.written().is_some());
        Record {
            workload: "planted",
            kind: Kind::ClientHeld,
            isolation: Isolation::Serializable,
            time: Duration::ZERO..Duration::from_secs(1),
            snapshot: Some(snapshot.into()),
            steps: steps.to_vec(),
            outcome: if writes { Outcome::Wrote(commit.into()) } else { Outcome::Read },
        }
    }

    impl Record {
        /// Moves it to after all the others have ended.
        pub fn later(self) -> Self {
            Self { time: Duration::from_secs(2)..Duration::from_secs(3), ..self }
        }

        pub fn failed(self) -> Self {
            Self { outcome: Outcome::Failed(ErrorKind::Conflict), ..self }
        }

        pub fn at(self, isolation: Isolation) -> Self {
            let snapshot = self.snapshot.filter(|_| isolation != Isolation::ReadCommitted);
            Self { isolation, snapshot, ..self }
        }
    }

    /// An empty `found` stands for an absent key.
    pub fn get(key: &str, found: &str) -> Step {
        Step::Get { key: key.into(), found: (!found.is_empty()).then(|| found.into()) }
    }

    pub fn scan(found: &[(&str, &str)]) -> Step {
        let found = found.iter().map(|&(key, value)| (key.into(), value.into())).collect();
        Step::Scan { scan: Scan::all(), found }
    }

    pub fn put(key: &str, value: &str) -> Step {
        Step::Put { key: key.into(), value: value.into() }
    }
}
