//! Keeps a message that callers can cause from flooding the log.

use std::time::{Duration, Instant};

use parking_lot::Mutex;

pub(crate) struct Throttle {
    interval: Duration,
    /// When one last passed, and how many have not since.
    state: Mutex<(Option<Instant>, u64)>,
}

impl Throttle {
    pub const fn new(interval: Duration) -> Self {
        Self { interval, state: Mutex::new((None, 0)) }
    }

    /// If the message may be logged now, how many like it were left out before it.
    pub fn pass(&self) -> Option<u64> {
        let mut state = self.state.lock();
        if state.0.is_some_and(|last| last.elapsed() < self.interval) {
            state.1 += 1;
            return None;
        }
        Some(std::mem::replace(&mut *state, (Some(Instant::now()), 0)).1)
    }
}
