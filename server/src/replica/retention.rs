//! Bounds what a slow replica can make this node keep: the log that it has yet to get, and the garbage that a
//! copy on its way to it holds on to.
//!
//! Raft puts off trimming for as long as a stream needs the entries. So a transfer that has fallen behind
//! the bound is ended here, and its replica goes on towards a newer checkpoint.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use parking_lot::Mutex;
use tokio::sync::watch;

use crate::ids::LogIndex;

/// The extra log for replicas that are catching up may always reach this size, if the disk has room.
const CATCH_UP_BYTES: u64 = 1 << 30;
/// This much garbage is usual while no copy is being sent.
const GARBAGE_BYTES_MIN: u64 = 32 << 20;
/// Each of the two may take one part in this many of the disk's spare space.
const SHARE: u64 = 4;

#[derive(Default)]
pub(crate) struct Retention {
    /// The first entry that is kept.
    first_kept: watch::Sender<LogIndex>,
    room_bytes: AtomicU64,
    /// For each copy that is being sent, the last entry that it covers.
    copies: Mutex<Vec<LogIndex>>,
}

/// Has the log after a copy kept, within the bound, until it is dropped.
pub(super) struct Sending<'a>(&'a Retention, LogIndex);

impl Drop for Sending<'_> {
    fn drop(&mut self) {
        let mut copies = self.0.copies.lock();
        if let Some(place) = copies.iter().position(|&index| index == self.1) {
            copies.swap_remove(place);
        }
    }
}

impl Retention {
    /// Says how many more bytes the disk can take.
    pub fn set_room(&self, bytes: u64) {
        self.room_bytes.store(bytes, Relaxed);
    }

    pub(super) fn send_copy(&self, last_index: LogIndex) -> Sending<'_> {
        self.copies.lock().push(last_index);
        Sending(self, last_index)
    }

    /// The last entry of the oldest copy that is being sent.
    pub fn oldest_copy(&self) -> Option<LogIndex> {
        self.copies.lock().iter().copied().min()
    }

    /// How much extra log may be kept, where `extra_bytes` is now. A link that is faster than the writes carries a copy
    /// of `copy_bytes` before the log has grown by as much.
    pub fn log_allowance(&self, extra_bytes: u64, copy_bytes: u64) -> u64 {
        self.share(extra_bytes).min(CATCH_UP_BYTES.max(copy_bytes.saturating_mul(2)))
    }

    pub fn allows_garbage(&self, bytes: u64) -> bool {
        bytes <= self.share(bytes).max(GARBAGE_BYTES_MIN)
    }

    fn share(&self, taken_bytes: u64) -> u64 {
        self.room_bytes.load(Relaxed).saturating_add(taken_bytes) / SHARE
    }

    /// Ends the transfers that need an entry before `index`.
    pub fn keep_from(&self, index: LogIndex) {
        self.first_kept
            .send_if_modified(|first| std::mem::replace(first, index.max(*first)) < index);
    }

    /// Returns once the entry at `index` is no longer kept.
    pub async fn given_up(&self, index: impl Fn() -> LogIndex) {
        self.first_kept.subscribe().wait_for(|&first| first > index()).await.map(drop).ok();
    }
}
