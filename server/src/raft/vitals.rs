//! Whether this node makes progress. One that answers, but cannot sync or apply, is *sick*.
//!
//! Elections, changes of membership, the watermark, `status` and `/readyz` all go by this.

use std::{fmt, ops::Range, sync::Arc, time::Duration};

use neap_proto::text;

use crate::{histogram::Histogram, ids::LogIndex, replica::Replica, storage::wal::Wal};

/// A checkpoint ends with a sync of all that it wrote, which takes seconds on a sound disk.
const CHECKPOINT_STALL: Duration = Duration::from_secs(30);

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Sickness {
    Sync(Duration),
    Apply(Duration),
    Checkpoint(Duration),
    Dropped,
}

/// It completes a sentence that begins with the node.
impl fmt::Display for Sickness {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (what, stall) = match self {
            Self::Sync(stall) => ("sync its log", stall),
            Self::Apply(stall) => ("apply the log", stall),
            Self::Checkpoint(stall) => ("write a checkpoint", stall),
            Self::Dropped => {
                return f
                    .write_str("has dropped its state to make room for a copy, and awaits that");
            }
        };
        let stall = text::print_duration(Duration::from_secs(stall.as_secs().max(1)));
        write!(f, "has been unable to {what} for {stall}; check its disk")
    }
}

pub(crate) struct Vitals {
    wal: Arc<Wal>,
    replica: Arc<Replica>,
    /// A sync or an apply that makes no progress for this long makes the node sick.
    pub stall_limit: Duration,
}

impl Vitals {
    pub(super) fn new(wal: Arc<Wal>, replica: Arc<Replica>, election_timeout: Duration) -> Self {
        Self { wal, replica, stall_limit: 4 * election_timeout }
    }

    /// It takes no lock that stuck work could hold.
    pub fn sickness(&self) -> Option<Sickness> {
        let store = self.replica.store();
        let (sync, apply) = (self.wal.stalled_for(), store.applying.stalled_for());
        let checkpoint = store.checkpointing.stalled_for();
        match () {
            () if self.replica.is_dropped() => Some(Sickness::Dropped),
            () if sync > self.stall_limit => Some(Sickness::Sync(sync)),
            () if apply > self.stall_limit => Some(Sickness::Apply(apply)),
            () if checkpoint > CHECKPOINT_STALL.max(self.stall_limit) => {
                Some(Sickness::Checkpoint(checkpoint))
            }
            () => None,
        }
    }

    /// How long a sync or an apply has made no progress.
    pub fn stalled_for(&self) -> Duration {
        self.wal.stalled_for().max(self.replica.store().applying.stalled_for())
    }

    /// How long a sync of the log takes just now.
    pub fn sync_time(&self) -> Duration {
        self.wal.sync_time()
    }

    pub fn wal_syncs(&self) -> &Histogram {
        self.wal.syncs()
    }

    pub fn log_bytes(&self) -> u64 {
        self.wal.bytes()
    }

    pub fn log_indexes(&self) -> Range<LogIndex> {
        self.wal.indexes()
    }
}
