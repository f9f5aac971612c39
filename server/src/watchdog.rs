//! Tells work that is stuck from work that is merely long.

use std::{
    sync::atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed},
    time::{Duration, Instant},
};

use parking_lot::Mutex;

/// The work counts its steps, and reads no clock. An observer must look several times a second, since a stall
/// is timed from the first look that saw the last step.
pub(crate) struct Watchdog {
    under_way: AtomicUsize,
    steps: AtomicU64,
    seen: Mutex<(u64, Instant)>,
}

/// Work that is under way until this is dropped.
pub(crate) struct Watched<'a>(&'a Watchdog);

impl Default for Watchdog {
    fn default() -> Self {
        Self { under_way: 0.into(), steps: 0.into(), seen: Mutex::new((0, Instant::now())) }
    }
}

impl Watchdog {
    pub fn watch(&self) -> Watched<'_> {
        if self.under_way.fetch_add(1, Relaxed) == 0 {
            self.step();
        }
        Watched(self)
    }

    pub fn step(&self) {
        self.steps.fetch_add(1, Relaxed);
    }

    /// How long the work under way has made no step.
    pub fn stalled_for(&self) -> Duration {
        let (mut seen, now) = (self.seen.lock(), Instant::now());
        let steps = self.steps.load(Relaxed);
        if steps != seen.0 || self.under_way.load(Relaxed) == 0 {
            *seen = (steps, now);
        }
        now - seen.1
    }
}

impl Drop for Watched<'_> {
    fn drop(&mut self) {
        self.0.under_way.fetch_sub(1, Relaxed);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_work_that_makes_no_step_is_stalled() {
        const PAUSE: Duration = Duration::from_millis(5);
        let watchdog = Watchdog::default();
        let after_a_pause = || (std::thread::sleep(PAUSE), watchdog.stalled_for()).1;
        assert_eq!(after_a_pause(), Duration::ZERO, "idle");
        let work = watchdog.watch();
        assert_eq!(after_a_pause(), Duration::ZERO, "it has only just been seen");
        let queued = watchdog.watch();
        assert!(after_a_pause() >= PAUSE, "more work is no progress");
        watchdog.step();
        assert_eq!(after_a_pause(), Duration::ZERO);
        drop((work, queued));
        assert_eq!(after_a_pause(), Duration::ZERO);
    }
}
