//! How long each lease has left, by one leader's reckoning.
//!
//! The timers run on a clock of their own. It never runs faster than real time, so no lease lapses early. And it
//! stops soon after the leader has last shown that it could take a renewal, so an outage uses up no lease.

use std::{
    collections::{BTreeMap, BTreeSet},
    time::Duration,
};

use tokio::time::Instant;

use crate::{ids::LeaseId, mvcc::Lease, pb::lapse::Due};

/// How long the clock runs on after a confirmation.
const RUN_ON: Duration = Duration::from_millis(300);
/// After a longer gap between confirmations, every lease has its full time again.
const OUTAGE: Duration = Duration::from_secs(3);

pub(super) struct Timers {
    /// The clock's reading at the last confirmation, and when that was.
    clock: Duration,
    confirmed: Instant,
    timers: BTreeMap<LeaseId, Timer>,
    /// Each timer's deadline and id.
    deadlines: BTreeSet<(Duration, LeaseId)>,
}

#[derive(Clone, Copy)]
struct Timer {
    granted: u64,
    ttl: Duration,
    deadline: Duration,
    /// Its lapse may be in the log, so it must not be renewed.
    is_lapsing: bool,
}

impl Timers {
    pub fn new() -> Self {
        let (clock, timers, deadlines) = Default::default();
        Self { clock, confirmed: Instant::now(), timers, deadlines }
    }

    fn now(&self) -> Duration {
        self.clock + self.confirmed.elapsed().min(RUN_ON)
    }

    /// Notes that a quorum has just confirmed the leader.
    pub fn confirm(&mut self) {
        let (now, gap) = (Instant::now(), self.confirmed.elapsed());
        (self.clock, self.confirmed) = (self.clock + gap.min(RUN_ON), now);
        if gap > OUTAGE {
            for (id, timer) in self.timers.clone() {
                self.restart(id, timer);
            }
        }
    }

    fn restart(&mut self, id: LeaseId, timer: Timer) {
        if !timer.is_lapsing {
            self.forget(id);
            let deadline = self.now().saturating_add(timer.ttl);
            self.timers.insert(id, Timer { deadline, ..timer });
            self.deadlines.insert((deadline, id));
        }
    }

    fn timer_of(&self, lease: &Lease) -> Option<&Timer> {
        self.timers.get(&lease.id).filter(|timer| timer.granted >= lease.granted)
    }

    /// Starts the lease's timer, unless it has one.
    pub fn start(&mut self, lease: &Lease) {
        if self.timer_of(lease).is_none() {
            self.renew(lease);
        }
    }

    /// Gives the lease its full time. Returns false if it is too late.
    pub fn renew(&mut self, lease: &Lease) -> bool {
        let Lease { id, granted, .. } = *lease;
        if self.timer_of(lease).is_some_and(|timer| timer.is_lapsing || timer.granted != granted) {
            return false;
        }
        self.restart(
            id,
            Timer { granted, ttl: lease.ttl(), deadline: Duration::ZERO, is_lapsing: false },
        );
        true
    }

    pub fn remaining(&self, lease: &Lease) -> Duration {
        self.timer_of(lease).map_or(lease.ttl(), |timer| timer.deadline.saturating_sub(self.now()))
    }

    /// Up to `limit` leases whose time was up at the last confirmation. None of them can be renewed from now on,
    /// and each is due again until it is [removed](Self::remove).
    pub fn due(&mut self, limit: usize) -> Vec<Due> {
        let due = self.deadlines.range(..(self.clock, LeaseId::NONE)).take(limit);
        due.filter_map(|&(_, id)| {
            let timer = self.timers.get_mut(&id)?;
            timer.is_lapsing = true;
            Some(Due { id: id.get(), granted: timer.granted })
        })
        .collect()
    }

    /// Drops the timer of a lease that has ended.
    pub fn remove(&mut self, ended: &Due) {
        if self.timers.get(&ended.id.into()).is_some_and(|timer| timer.granted == ended.granted) {
            self.forget(ended.id.into());
        }
    }

    fn forget(&mut self, id: LeaseId) {
        if let Some(timer) = self.timers.remove(&id) {
            self.deadlines.remove(&(timer.deadline, id));
        }
    }

    pub fn len(&self) -> usize {
        self.timers.len()
    }

    pub fn all(&self) -> Vec<Due> {
        self.timers
            .iter()
            .map(|(&id, timer)| Due { id: id.get(), granted: timer.granted })
            .collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::pb::StoredLease;

    const TICK: Duration = Duration::from_millis(100);

    fn lease(granted: u64) -> Lease {
        Lease { id: 7.into(), granted, stored: StoredLease { ttl_ms: 2000, ..Default::default() } }
    }

    fn started() -> Timers {
        let mut timers = Timers::new();
        timers.start(&lease(1));
        timers
    }

    /// Confirms after each `step`, `times` times or until a lease is due. Returns how long that took.
    async fn run(timers: &mut Timers, step: Duration, times: u32) -> Duration {
        let began = Instant::now();
        for _ in 0..times {
            tokio::time::advance(step).await;
            timers.confirm();
            if !timers.due(1).is_empty() {
                break;
            }
        }
        began.elapsed()
    }

    #[tokio::test(start_paused = true)]
    async fn a_lease_lapses_just_after_its_ttl_from_the_last_renewal() {
        let mut timers = started();
        run(&mut timers, TICK, 15).await;
        timers.start(&lease(1));
        assert_eq!(timers.remaining(&lease(1)), 5 * TICK);
        assert!(timers.renew(&lease(1)));
        assert_eq!(run(&mut timers, TICK, 99).await, 21 * TICK);
    }

    #[tokio::test(start_paused = true)]
    async fn a_short_outage_stops_the_clock_and_a_long_one_restarts_it() {
        for (outage, left) in [(25 * TICK, 7 * TICK), (600 * TICK, 20 * TICK)] {
            let mut timers = started();
            run(&mut timers, TICK, 10).await;
            run(&mut timers, outage, 1).await;
            assert_eq!(timers.remaining(&lease(1)), left);
        }
    }

    #[tokio::test(start_paused = true)]
    async fn a_lease_that_was_found_due_stays_due() {
        let mut timers = started();
        run(&mut timers, TICK, 99).await;
        run(&mut timers, 2 * OUTAGE, 1).await;
        assert!(!timers.renew(&lease(1)));
        let due = timers.due(9);
        assert_eq!(due, [Due { id: 7, granted: 1 }]);

        // A later lease with the same id is another lease.
        assert!(timers.renew(&lease(2)) && !timers.renew(&lease(1)));
        timers.remove(&due[0]);
        assert_eq!((timers.len(), timers.due(9)), (1, Vec::new()));
    }
}
