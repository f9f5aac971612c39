//! A hash of all that happens: every byte that is sent or stored and every line that is logged, with its time and
//! its host. Two runs with the same trace took the same steps.

use parking_lot::Mutex;
use xxhash_rust::xxh3::Xxh3Default;

use crate::machine::{clock, scheduler};

static TRACE: Mutex<Xxh3Default> = Mutex::new(Xxh3Default::new());

/// Each event also takes a microsecond, which orders those of one tick.
pub fn record(what: &str, bytes: &[u8]) {
    let (now, mut trace) = (clock::spend_a_microsecond(), TRACE.lock());
    for number in [now.as_nanos() as u64, scheduler::current(), bytes.len() as u64] {
        trace.update(&number.to_le_bytes());
    }
    trace.update(what.as_bytes());
    trace.update(bytes);
}

pub fn hash() -> u64 {
    TRACE.lock().digest()
}
