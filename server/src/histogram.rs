//! Counts durations in fixed buckets. Unlike a metrics library's, its counts can be read back, which the
//! status page needs.

use std::{
    sync::atomic::{AtomicU64, Ordering::Relaxed},
    time::Duration,
};

/// The buckets' upper bounds. One more bucket takes all that is above. Nodes add up each other's
/// counts, so these are part of the protocol between them.
pub(crate) const BOUNDS_US: [u64; 16] = [
    100, 250, 500, 1_000, 2_500, 5_000, 10_000, 25_000, 50_000, 100_000, 250_000, 500_000,
    1_000_000, 2_500_000, 5_000_000, 10_000_000,
];

pub(crate) type Counts = [u64; BOUNDS_US.len() + 1];

#[derive(Default)]
pub(crate) struct Histogram {
    counts: [AtomicU64; BOUNDS_US.len() + 1],
    sum_us: AtomicU64,
}

impl Histogram {
    pub fn record(&self, duration: Duration) {
        let us = duration.as_micros() as u64;
        self.counts[BOUNDS_US.partition_point(|&bound| bound < us)].fetch_add(1, Relaxed);
        self.sum_us.fetch_add(us, Relaxed);
    }

    pub fn counts(&self) -> Counts {
        self.counts.each_ref().map(|count| count.load(Relaxed))
    }

    pub fn sum(&self) -> Duration {
        Duration::from_micros(self.sum_us.load(Relaxed))
    }
}

/// The duration that `fraction` of the counts are within, as if each bucket's were spread evenly over it.
pub(crate) fn quantile_us(counts: &Counts, fraction: f64) -> Option<u64> {
    let mut rank = fraction * counts.iter().sum::<u64>() as f64;
    for (bucket, &count) in counts.iter().enumerate().filter(|(_, count)| **count > 0) {
        if rank <= count as f64 {
            let low = bucket.checked_sub(1).map_or(0, |below| BOUNDS_US[below]);
            let width = BOUNDS_US.get(bucket).map_or(0, |high| high - low);
            return Some(low + (width as f64 * rank / count as f64) as u64);
        }
        rank -= count as f64;
    }
    None
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn quantiles_fall_inside_their_buckets() {
        let histogram = Histogram::default();
        assert_eq!(quantile_us(&histogram.counts(), 0.5), None);
        for us in [600, 1000, 4000, 60_000_000] {
            histogram.record(Duration::from_micros(us));
        }
        let quantiles =
            [0.25, 0.5, 0.75, 0.99].map(|fraction| quantile_us(&histogram.counts(), fraction));
        assert_eq!(quantiles, [750, 1000, 5000, 10_000_000].map(Some));
    }
}
