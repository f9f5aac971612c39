//! Simulated time. All hosts share the monotonic clock, and each has a wall clock of its own.
//!
//! Reading a clock never moves it, so more logging changes nothing.

use std::{
    sync::atomic::{AtomicI64, AtomicU64, Ordering::Relaxed},
    time::Duration,
};

use super::HostId;

/// The resolution of tokio's timers.
pub const TICK: Duration = Duration::from_millis(1);
/// What a correct wall clock shows at the start.
const START: Duration = Duration::from_secs(1_800_000_000);
/// How long the machines have been up at the start.
const UPTIME: Duration = Duration::from_secs(86_400);
const HOSTS_MAX: usize = 256;

static NOW_NS: AtomicU64 = AtomicU64::new(0);
static OFFSETS_MS: [AtomicI64; HOSTS_MAX] = [const { AtomicI64::new(0) }; HOSTS_MAX];

/// The time since the start.
pub fn now() -> Duration {
    Duration::from_nanos(NOW_NS.load(Relaxed))
}

pub(super) fn monotonic() -> Duration {
    UPTIME + now()
}

pub(super) fn wall(host: HostId) -> Duration {
    let offset_ms = OFFSETS_MS[host as usize].load(Relaxed);
    let (correct, offset) = (START + now(), Duration::from_millis(offset_ms.unsigned_abs()));
    if offset_ms < 0 { correct - offset } else { correct + offset }
}

/// Sets how far a host's wall clock is ahead.
pub fn skew(host: HostId, offset_ms: i64) {
    OFFSETS_MS[host as usize].store(offset_ms, Relaxed);
}

pub fn spend_a_microsecond() -> Duration {
    spend(Duration::from_micros(1))
}

pub(super) fn spend(time: Duration) -> Duration {
    NOW_NS.fetch_add(time.as_nanos() as u64, Relaxed);
    now()
}

pub(super) fn tick() {
    let tick_ns = TICK.as_nanos() as u64;
    NOW_NS.store((NOW_NS.load(Relaxed) / tick_ns + 1) * tick_ns, Relaxed);
}
