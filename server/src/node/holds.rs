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

use super::Caller;

/// Pins are lost in a restart. For this long after one the watermark stays put, so that their owners
/// can renew them.
const RESTART_GRACE: Duration = Duration::from_secs(3);
/// A node that has applied nothing for this long has no snapshot to hand out that is worth keeping.
const STUCK_AFTER: Duration = Duration::from_secs(30);

pub(super) struct Holds {
    /// By snapshot, and then by number.
    open: Mutex<BTreeMap<(Timestamp, u64), Arc<Holder>>>,
    /// It starts at random, so that a number from before a restart names nothing.
    next_number: AtomicU64,
    /// The applied timestamp when it was last seen to move, and when that was.
    progress: Mutex<(Timestamp, Instant)>,
    grace_ends: Instant,
}

/// Keeps one snapshot open until dropped.
pub(super) struct Hold {
    holds: Arc<Holds>,
    /// [`Timestamp::MAX`] holds nothing, and only has the holder listed.
    pub snapshot: Timestamp,
    pub holder: Arc<Holder>,
}

/// Who has a hold, for an operator to find and end.
pub(super) struct Holder {
    pub number: u64,
    pub kind: Kind,
    pub caller: Caller,
    pub since: Instant,
    /// Cancelled by an operator, or when the caller's token is revoked.
    pub aborted: CancellationToken,
}

pub(super) fn aborted() -> Error {
    Error::expired("it has expired: an operator aborted it, or revoked its access token")
}

impl Holds {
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

    /// Holds the timestamp that `snapshot` gives. If that is the applied one, reading it under the lock
    /// means that no [`Holds::floor`] can fall between choosing it and holding it.
    pub fn hold(
        self: &Arc<Self>,
        kind: Kind,
        caller: &Caller,
        snapshot: impl FnOnce() -> Timestamp,
    ) -> Hold {
        let (number, aborted) =
            (self.next_number.fetch_add(1, Relaxed), caller.access.revoked.child_token());
        let holder = Arc::new(Holder {
            number,
            kind,
            caller: caller.clone(),
            since: Instant::now(),
            aborted,
        });
        let mut open = self.open.lock();
        let snapshot = snapshot();
        open.insert((snapshot, number), holder.clone());
        Hold { holds: self.clone(), snapshot, holder }
    }

    pub fn oldest(&self) -> Option<Timestamp> {
        self.open
            .lock()
            .keys()
            .next()
            .map(|&(snapshot, _)| snapshot)
            .filter(|&oldest| oldest < Timestamp::MAX)
    }

    /// The first holders, oldest snapshot first.
    pub fn list(&self, limit: usize) -> Vec<(Timestamp, Arc<Holder>)> {
        self.open
            .lock()
            .iter()
            .take(limit)
            .map(|(&(snapshot, _), holder)| (snapshot, holder.clone()))
            .collect()
    }

    /// Tells the holder with this number to end. Returns whether there is one.
    pub fn abort(&self, number: u64) -> bool {
        let open = self.open.lock();
        open.values()
            .find(|holder| holder.number == number)
            .map(|holder| holder.aborted.cancel())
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

impl Drop for Hold {
    fn drop(&mut self) {
        self.holds.open.lock().remove(&(self.snapshot, self.holder.number));
    }
}
