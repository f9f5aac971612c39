//! The snapshots that are open on this node. The watermark must not pass the oldest.

use std::{
    collections::BTreeMap,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    time::Duration,
};

use neap_proto::{Error, Timestamp, v1::open_transaction::Kind};
use parking_lot::Mutex;
use tokio::time::Instant;
use tokio_util::sync::CancellationToken;

use crate::caller::Caller;

/// Pins are lost in a restart. For this long after one the watermark stays put, so that their owners
/// can renew them.
const RESTART_GRACE: Duration = Duration::from_secs(3);
/// A node that has applied nothing for this long has no snapshot to hand out that is worth keeping.
const STUCK_AFTER: Duration = Duration::from_secs(30);

pub(crate) struct OpenSnapshots {
    /// By snapshot, and then by number.
    open: Mutex<BTreeMap<(Timestamp, u64), Arc<Owner>>>,
    /// It starts at random, so that a number from before a restart names nothing.
    next_number: AtomicU64,
    /// The applied timestamp when it was last seen to move, and when that was.
    progress: Mutex<(Timestamp, Instant)>,
    grace_ends: Instant,
}

/// Keeps one snapshot open until dropped.
pub(crate) struct OpenSnapshot {
    snapshots: Arc<OpenSnapshots>,
    /// [`Timestamp::MAX`] holds nothing, and only has the owner listed.
    pub snapshot: Timestamp,
    pub owner: Arc<Owner>,
}

/// Who has a snapshot open, for an operator to find and end.
pub(crate) struct Owner {
    pub number: u64,
    pub kind: Kind,
    pub caller: Caller,
    pub since: Instant,
    /// Cancelled by an operator, or when the caller's token is revoked.
    pub aborted: CancellationToken,
}

pub(crate) fn aborted() -> Error {
    Error::expired(
        "it has expired: an operator aborted it, or revoked its access token, or its begin was sent again",
    )
}

impl OpenSnapshots {
    pub fn new(restarted: bool) -> Self {
        let now = Instant::now();
        let grace_ends = if restarted { now + RESTART_GRACE } else { now };
        Self {
            open: Mutex::default(),
            next_number: u64::from(rand::random::<u32>()).into(),
            progress: Mutex::new((Timestamp::ZERO, now)),
            grace_ends,
        }
    }

    /// Opens the snapshot at the timestamp that `snapshot` gives. If that is the applied one, reading it under the lock
    /// means that no [`OpenSnapshots::floor`] can fall between choosing it and holding it.
    pub fn open(
        self: &Arc<Self>,
        kind: Kind,
        caller: &Caller,
        snapshot: impl FnOnce() -> Timestamp,
    ) -> OpenSnapshot {
        let (number, aborted) =
            (self.next_number.fetch_add(1, Relaxed), caller.access.revoked.child_token());
        let owner = Arc::new(Owner {
            number,
            kind,
            caller: caller.clone(),
            since: Instant::now(),
            aborted,
        });
        let mut open = self.open.lock();
        let snapshot = snapshot();
        open.insert((snapshot, number), owner.clone());
        OpenSnapshot { snapshots: self.clone(), snapshot, owner }
    }

    pub fn oldest(&self) -> Option<Timestamp> {
        self.open
            .lock()
            .keys()
            .next()
            .map(|&(snapshot, _)| snapshot)
            .filter(|&oldest| oldest < Timestamp::MAX)
    }

    /// The first owners, oldest snapshot first.
    pub fn list(&self, limit: usize) -> Vec<(Timestamp, Arc<Owner>)> {
        self.open
            .lock()
            .iter()
            .take(limit)
            .map(|(&(snapshot, _), owner)| (snapshot, owner.clone()))
            .collect()
    }

    /// Tells the owner with this number to end. Returns whether there is one.
    pub fn abort(&self, number: u64) -> bool {
        let open = self.open.lock();
        open.values()
            .find(|owner| owner.number == number)
            .map(|owner| owner.aborted.cancel())
            .is_some()
    }

    /// What the watermark must not pass: the oldest snapshot that is open here or may yet be taken
    /// here. `applied` must have been read before this call. A node that `is_behind` the others would take
    /// only snapshots that they have moved on from.
    pub fn floor(&self, applied: Timestamp, is_behind: bool) -> Timestamp {
        let now = Instant::now();
        if now < self.grace_ends {
            return Timestamp::ZERO;
        }
        let mut progress = self.progress.lock();
        if applied > progress.0 {
            *progress = (applied, now);
        }
        let keeps_up = !is_behind && now - progress.1 < STUCK_AFTER;
        let future = if keeps_up { applied } else { Timestamp::MAX };
        self.oldest().map_or(future, |oldest| oldest.min(future))
    }
}

impl Drop for OpenSnapshot {
    fn drop(&mut self) {
        self.snapshots.open.lock().remove(&(self.snapshot, self.owner.number));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_floor_is_the_oldest_snapshot_that_is_open_or_may_be_taken() {
        let (snapshots, caller) = (Arc::new(OpenSnapshots::new(false)), Caller::for_tests());
        let floor = |is_behind| snapshots.floor(50.into(), is_behind);
        assert_eq!([floor(false), floor(true)], [50.into(), Timestamp::MAX]);
        let [older, newer] = [10, 20].map(|at| snapshots.open(Kind::Pin, &caller, || at.into()));
        assert_eq!([floor(false), floor(true)], [10.into(); 2]);
        drop(older);
        assert_eq!(floor(false), 20.into());
        assert!(snapshots.abort(newer.owner.number) && newer.owner.aborted.is_cancelled());
    }

    #[test]
    fn after_a_restart_nothing_is_collected_until_pins_can_have_been_renewed() {
        assert_eq!(OpenSnapshots::new(true).floor(50.into(), false), Timestamp::ZERO);
    }
}
