//! Time: what the cluster takes the time to be, and the stamps that the leader gives to entries.
//!
//! *Cluster time* is the median of the voters' wall clocks, so one wild clock, even the leader's,
//! moves nothing. *Stamps* come from a hybrid logical clock that follows cluster time and never goes
//! back. Order never depends on either: the state machine raises a stamp that is too low.
//!
//! If most clocks were ahead and have been corrected, the timestamps are ahead of them. Cluster time then
//! *slews*: it goes on from the last timestamp a tenth slower than real time, until the clocks catch up.

use std::{
    collections::HashMap,
    time::{Duration, Instant},
};

use hybrid_logical_clock::HybridLogicalClock;
use neap_proto::Timestamp;
use parking_lot::Mutex;

use crate::{NodeId, host::wall_clock_ms};

/// An older reading says too little about a clock that may since have been set.
const READING_LIFE: Duration = Duration::from_secs(5);

pub(crate) struct Clock {
    id: NodeId,
    /// Each peer's wall clock, and when it showed that. The monotonic clock carries it forward, so a
    /// jump of this node's wall clock does not move the others'.
    readings: Mutex<HashMap<NodeId, (u64, Instant)>>,
    last_stamp: Mutex<Timestamp>,
    slew_start: Mutex<SlewStart>,
}

/// The applied timestamp that slewing starts from, and when that was first seen.
struct SlewStart {
    term: u64,
    applied_ms: u64,
    seen: Instant,
}

impl Clock {
    pub fn new(id: NodeId) -> Self {
        let slew_start = Mutex::new(SlewStart { term: 0, applied_ms: 0, seen: Instant::now() });
        Self { id, readings: Mutex::default(), last_stamp: Mutex::default(), slew_start }
    }

    /// Records that `peer`'s wall clock showed `wall_ms` at the instant `at`.
    pub fn observe(&self, peer: NodeId, wall_ms: u64, at: Instant) {
        self.readings.lock().insert(peer, (wall_ms, at));
    }

    /// The latest time that a majority of the voters' clocks has reached: their median, the lower one
    /// of an even count. A silent voter counts as behind, or a minority of fast clocks could outvote
    /// the rest, and timestamps never come back. `None` without recent readings from a majority.
    pub fn median(&self, voters: &[NodeId]) -> Option<Timestamp> {
        let readings = self.readings.lock();
        let read = |voter: &NodeId| {
            if *voter == self.id {
                return Some(wall_clock_ms());
            }
            let (wall_ms, at) = readings.get(voter)?;
            let age = at.elapsed();
            (age < READING_LIFE).then(|| wall_ms.saturating_add(age.as_millis() as u64))
        };
        let mut times: Vec<u64> = voters.iter().filter_map(read).collect();
        times.sort_unstable();
        times.into_iter().nth_back(voters.len() / 2).map(Timestamp::from_unix_ms)
    }

    /// The least that cluster time can be at the instant `now`, whatever the wall clocks say. Only what has been
    /// `applied` counts, so that one node's passing error in the median does not last.
    ///
    /// It starts anew in each `term`. The last leader may have counted less time than this node, and what it gave a
    /// TTL must not expire early.
    pub fn slewed(&self, term: u64, applied: Timestamp, now: Instant) -> Timestamp {
        let mut start = self.slew_start.lock();
        let elapsed_ms = now.saturating_duration_since(start.seen).as_millis() as u64;
        let slewed_ms = start.applied_ms + elapsed_ms * 9 / 10;
        if applied.unix_ms() > slewed_ms || term > start.term {
            *start =
                SlewStart { term: term.max(start.term), applied_ms: applied.unix_ms(), seen: now };
            return applied;
        }
        applied.max(Timestamp::from_unix_ms(slewed_ms))
    }

    /// A stamp above `floor` and every earlier stamp, and not below `now`.
    pub fn stamp(&self, floor: Timestamp, now: Timestamp) -> Timestamp {
        let mut last = self.last_stamp.lock();
        // `update` goes backwards when it receives a time behind its own, so it gets the greater.
        let seen = floor.max(*last);
        let received = HybridLogicalClock::new_with_both_physical_and_logical_clock_time(
            seen.unix_ms(),
            seen.logical().into(),
        );
        let mut clock = received;
        clock.update(&received, now.unix_ms());
        // It also keeps counting when time moves on, which would soon overflow 16 bits.
        if clock.physical > received.physical {
            clock.logical = 0;
        }
        // A counter past 16 bits carries into the milliseconds.
        let start_of_ms = Timestamp::from_unix_ms(clock.physical).get();
        *last = start_of_ms.saturating_add(clock.logical.into()).into();
        *last
    }
}

#[cfg(test)]
mod tests {
    use proptest::{prelude::*, test_runner::RngSeed};

    use super::*;

    const HOUR_MS: u64 = 3_600_000;

    /// Cluster time minus this node's clock, in whole hours, when peers 2, 3, ... are that far off.
    fn hours_off(voters: u64, peers: &[i64]) -> Option<i64> {
        let clock = Clock::new(1.into());
        let now = wall_clock_ms();
        for (peer, hours) in (2..).zip(peers) {
            clock.observe(
                peer.into(),
                now.wrapping_add_signed(hours * HOUR_MS as i64),
                Instant::now(),
            );
        }
        let time = clock.median(&(1..=voters).map(NodeId::from).collect::<Vec<_>>())?;
        Some(((time.unix_ms() as f64 - now as f64) / HOUR_MS as f64).round() as i64)
    }

    #[test]
    fn cluster_time_is_the_median_of_a_majority() {
        assert_eq!(hours_off(1, &[]), Some(0));
        assert_eq!(hours_off(3, &[1, 0]), Some(0), "one wild peer");
        assert_eq!(hours_off(3, &[-1, -1]), Some(-1), "this node is the wild one");
        assert_eq!(hours_off(3, &[1]), Some(0), "the lower of two");
        assert_eq!(hours_off(3, &[-1]), Some(-1), "the lower of two");
        assert_eq!(hours_off(5, &[1, 1]), Some(0), "two wild peers, while two more are silent");
        assert_eq!(hours_off(3, &[]), None, "this node's clock alone is not trusted");
        assert_eq!(hours_off(1, &[1, 1]), Some(0), "learners do not count");
    }

    #[test]
    fn time_that_the_last_leader_did_not_count_is_not_made_up_for() {
        let (clock, start) = (Clock::new(1.into()), Instant::now());
        let slewed_ms = |term, applied_ms, seconds| {
            let applied = Timestamp::from_unix_ms(HOUR_MS + applied_ms);
            clock.slewed(term, applied, start + Duration::from_secs(seconds)).unix_ms() - HOUR_MS
        };
        assert_eq!(slewed_ms(1, 0, 0), 0);
        assert_eq!(slewed_ms(1, 0, 60), 54_000, "the others are down");
        assert_eq!(slewed_ms(3, 900, 61), 900, "one of them has led for a second since");
        assert_eq!(slewed_ms(3, 900, 62), 1800);
    }

    #[test]
    fn timestamps_ahead_of_the_clocks_go_on_a_tenth_slower_however_often_they_are_given() {
        for step_us in [100, 700, 1_000_000] {
            let (clock, start) = (Clock::new(1.into()), Instant::now());
            let mut applied = Timestamp::from_unix_ms(HOUR_MS);
            for us in (0..=10_000_000).step_by(step_us) {
                let now = clock.slewed(1, applied, start + Duration::from_micros(us));
                applied = clock.stamp(applied, now);
            }
            assert!((8999..=9000).contains(&(applied.unix_ms() - HOUR_MS)), "{applied}");
        }
    }

    #[test]
    fn the_counter_resets_and_carries() {
        let at = |ms: u64, logical: u64| Timestamp::from(ms << 16 | logical);
        let clock = Clock::new(1.into());
        assert_eq!(clock.stamp(at(100, 5), at(90, 0)), at(100, 6));
        assert_eq!(clock.stamp(at(50, 0), at(90, 0)), at(100, 7));
        assert_eq!(clock.stamp(at(50, 0), at(101, 0)), at(101, 0));
        assert_eq!(clock.stamp(at(101, 0xffff), at(101, 0)), at(102, 0));
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..Default::default() })]

        #[test]
        fn each_stamp_is_the_least_that_rises(
            steps in prop::collection::vec((0..8u64 << 16, 0..8u64), 1..30),
        ) {
            let clock = Clock::new(1.into());
            let mut last = Timestamp::ZERO;
            for (floor, now_ms) in steps {
                let (floor, now) = (Timestamp::from(floor), Timestamp::from_unix_ms(now_ms));
                let stamp = clock.stamp(floor, now);
                prop_assert_eq!(stamp, last.max(floor).next().max(now));
                last = stamp;
            }
        }
    }
}
