//! Replaces the C library's clocks and randomness. That reaches every crate: `rand`, the order of hash maps, and the
//! timers of tokio, hyper and openraft.

#![allow(unsafe_code)]

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};

use libc::{c_int, c_uint, clockid_t, timespec};

use super::{clock, scheduler};

static SIMULATING: AtomicBool = AtomicBool::new(false);
static SEED: AtomicU64 = AtomicU64::new(0);
static DRAWN: AtomicU64 = AtomicU64::new(0);

pub fn take_over(seed: u64) {
    SEED.store(seed, Relaxed);
    SIMULATING.store(true, Relaxed);
}

/// # Safety
/// As the C function: `time` must be valid for a write.
#[unsafe(no_mangle)]
unsafe extern "C" fn clock_gettime(id: clockid_t, time: *mut timespec) -> c_int {
    if !SIMULATING.load(Relaxed) {
        // SAFETY: the system call has the same contract.
        return unsafe { libc::syscall(libc::SYS_clock_gettime, id, time) } as c_int;
    }
    let now = match id {
        libc::CLOCK_REALTIME | libc::CLOCK_REALTIME_COARSE => clock::wall(scheduler::current()),
        _ => clock::monotonic(),
    };
    // SAFETY: the caller's promise.
    unsafe {
        time.write(timespec { tv_sec: now.as_secs() as _, tv_nsec: now.subsec_nanos().into() })
    };
    0
}

/// # Safety
/// As the C function: `buffer` must be valid for writes of `length` bytes.
#[unsafe(no_mangle)]
unsafe extern "C" fn getrandom(buffer: *mut u8, length: usize, flags: c_uint) -> isize {
    if !SIMULATING.load(Relaxed) {
        // SAFETY: the system call has the same contract.
        return unsafe { libc::syscall(libc::SYS_getrandom, buffer, length, flags) } as isize;
    }
    for at in 0..length {
        let drawn = DRAWN.fetch_add(1, Relaxed).to_le_bytes();
        let byte = xxhash_rust::xxh3::xxh3_64_with_seed(&drawn, SEED.load(Relaxed)) as u8;
        // SAFETY: the caller's promise.
        unsafe { buffer.add(at).write(byte) };
    }
    length as isize
}
