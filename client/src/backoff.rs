//! Pauses between retries: exponential, and random so that callers who collided drift apart.

use std::time::Duration;

pub(crate) struct Backoff {
    ceiling: Duration,
    longest: Duration,
}

impl Backoff {
    pub fn new(first: Duration, longest: Duration) -> Self {
        Self { ceiling: first, longest }
    }

    pub fn next_pause(&mut self) -> Duration {
        let pause = self.ceiling.mul_f64(rand::random());
        self.ceiling = self.longest.min(self.ceiling * 2);
        pause
    }
}
