//! The snapshots that are open on this node. The watermark must not pass the oldest.

use std::{
    collections::{BTreeMap, btree_map::Entry},
    sync::Arc,
    time::Duration,
};

use neap_proto::Timestamp;
use parking_lot::Mutex;
use tokio::time::Instant;

/// Pins are lost in a restart. For this long after one the watermark stays put, so that their owners
/// can renew them.
const RESTART_GRACE: Duration = Duration::from_secs(3);
/// A node that has applied nothing for this long has no snapshot to hand out that is worth keeping.
const STUCK_AFTER: Duration = Duration::from_secs(30);

pub(super) struct Holds {
    /// How many holds there are at each timestamp.
    counts: Mutex<BTreeMap<Timestamp, usize>>,
    /// The applied timestamp when it was last seen to move, and when that was.
    progress: Mutex<(Timestamp, Instant)>,
    grace_ends: Instant,
}

/// Keeps one snapshot open until dropped.
pub(super) struct Hold {
    holds: Arc<Holds>,
    pub snapshot: Timestamp,
}

impl Holds {
    pub fn new(restarted: bool) -> Self {
        let now = Instant::now();
        let grace_ends = if restarted { now + RESTART_GRACE } else { now };
        Self { counts: Mutex::default(), progress: Mutex::new((Timestamp::ZERO, now)), grace_ends }
    }

    pub fn hold(self: &Arc<Self>, snapshot: Timestamp) -> Hold {
        self.hold_current(|| snapshot)
    }

    /// Holds the applied timestamp. Reading it under the lock means that no [`Holds::floor`] can fall
    /// between choosing the snapshot and holding it.
    pub fn hold_current(self: &Arc<Self>, applied: impl FnOnce() -> Timestamp) -> Hold {
        let mut counts = self.counts.lock();
        let snapshot = applied();
        *counts.entry(snapshot).or_default() += 1;
        Hold { holds: self.clone(), snapshot }
    }

    pub fn oldest(&self) -> Option<Timestamp> {
        self.counts.lock().keys().next().copied()
    }

    /// What the watermark must not pass: the oldest snapshot that is open here or may yet be taken
    /// here. `applied` must have been read before this call.
    pub fn floor(&self, applied: Timestamp) -> Timestamp {
        let now = Instant::now();
        if now < self.grace_ends {
            return Timestamp::ZERO;
        }
        let mut progress = self.progress.lock();
        if applied > progress.0 {
            *progress = (applied, now);
        }
        let future = if now - progress.1 < STUCK_AFTER { applied } else { Timestamp::MAX };
        self.oldest().map_or(future, |oldest| oldest.min(future))
    }
}

impl Drop for Hold {
    fn drop(&mut self) {
        if let Entry::Occupied(mut count) = self.holds.counts.lock().entry(self.snapshot) {
            *count.get_mut() -= 1;
            if *count.get() == 0 {
                count.remove();
            }
        }
    }
}
