//! Refuses new values before any voter's disk is full.
//!
//! A failed write would stop the node, so the last of the disk is kept for what must go on: deletes,
//! collection, elections and the passing of time. Every replica stores every value, so the fullest
//! voter decides, of those that keep up.

use std::{
    io,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    time::Duration,
};

use neap_proto::{
    Error, ErrorKind, Result,
    v1::{Mutation, mutation::Kind},
};

use super::Node;
use crate::{
    Config,
    host::{blocking, disk},
    storage::io_path::At,
};

const CHECK_INTERVAL: Duration = Duration::from_millis(100);
const MIN_FREE_BYTES: u64 = 512 << 20;
/// What the engine keeps allocated ahead of its writes, in case something else fills the disk.
const ENGINE_RESERVE_BYTES: u64 = 16 << 20;
/// A value is written to the log once, and to the engine a few times.
const DISK_BYTES_PER_BYTE: u64 = 4;
const UNWRITTEN_DISK_BYTES_PER_BYTE: u64 = 2;
/// A node that has been silent for this long is not being written to.
const REPORT_LIFE: Duration = Duration::from_secs(2);
/// What an engine's files may take when they hold nothing.
const EMPTY_ENGINE_BYTES: u64 = 2 << 20;
/// Less waste than this is not worth a rewrite.
const WASTED_BYTES: u64 = 16 << 20;
const REWRITE_PAUSE: Duration = Duration::from_secs(5);

pub(super) struct Space {
    min_free: u64,
    free: AtomicU64,
    /// What collection has freed inside the engine's files.
    reusable: AtomicU64,
    /// What has been applied, and will take disk space once the engine is given it.
    owed: AtomicU64,
    /// The disk space that this node has let writes have lately, which reports may not show yet. It
    /// fades with each check.
    promised: AtomicU64,
}

impl Space {
    pub fn measure(config: &Config) -> io::Result<Self> {
        let (free, total) = disk().free_and_total_bytes(&config.data_dir).at(&config.data_dir)?;
        let min_free = config.min_free_bytes.unwrap_or(MIN_FREE_BYTES.min(total / 4));
        Ok(Self {
            min_free,
            free: free.into(),
            reusable: 0.into(),
            owed: 0.into(),
            promised: 0.into(),
        })
    }

    pub fn free(&self) -> u64 {
        self.free.load(Relaxed)
    }

    /// How many more bytes the disk can take before new values must be refused.
    ///
    /// Deleting data may give the filesystem nothing back, and must still let writes resume. What the
    /// engine can reuse is only an estimate, so it counts only while half of the minimum is free.
    pub fn room(&self) -> u64 {
        let above = |floor| self.free().saturating_sub(floor + self.owed.load(Relaxed));
        above(self.min_free).max(self.reusable.load(Relaxed).min(above(self.min_free / 2)))
    }
}

impl Node {
    pub(super) async fn run_space_checks(self: Arc<Self>) -> crate::Error {
        loop {
            let node = self.clone();
            let had_room = self.space.room() > 0;
            let measured = blocking(move || {
                let store = node.raft.store();
                let owed = UNWRITTEN_DISK_BYTES_PER_BYTE * store.unwritten_bytes();
                store.reserve((ENGINE_RESERVE_BYTES + owed).min(node.space.min_free / 2)).ok();
                node.space.owed.store(owed, Relaxed);
                disk().free_and_total_bytes(&node.config.data_dir).at(&node.config.data_dir)
            });
            self.space.reusable.store(self.raft.store().reusable_bytes(), Relaxed);
            match measured.await {
                Ok((free, _)) => self.space.free.store(free, Relaxed),
                Err(error) => {
                    return crate::Error::fault(format!(
                        "cannot measure the free disk space: {error}"
                    ));
                }
            }
            self.raft.set_disk_room(self.space.room());
            match (had_room, self.space.room() > 0) {
                (true, false) => tracing::warn!(
                    free_bytes = self.space.free(),
                    "out of space: new values are refused"
                ),
                (false, true) => {
                    tracing::info!(free_bytes = self.space.free(), "there is space again")
                }
                _ => {}
            }
            self.space.promised.fetch_sub(self.space.promised.load(Relaxed).div_ceil(4), Relaxed);
            tokio::time::sleep(CHECK_INTERVAL).await;
        }
    }

    /// An engine may keep the disk space of what was deleted. So once most of its data has been collected, a node
    /// copies the rest to new files, if that fits, and if it is out of space or its files are mostly waste.
    pub(super) async fn run_rewrites(self: Arc<Self>) -> crate::Error {
        loop {
            tokio::time::sleep(REWRITE_PAUSE).await;
            let store = self.raft.store();
            let (stored, garbage, copy) =
                (store.stored_bytes(), store.reusable_bytes(), store.copy_bytes());
            // Its files go when its last user does.
            drop(store);
            let fitting =
                self.space.free().saturating_sub(EMPTY_ENGINE_BYTES) / DISK_BYTES_PER_BYTE;
            if garbage <= stored || copy >= fitting {
                continue;
            }
            let tolerated = DISK_BYTES_PER_BYTE * copy + ENGINE_RESERVE_BYTES + WASTED_BYTES;
            if self.space.room() > 0
                && (garbage < WASTED_BYTES || self.raft.state_disk_bytes().await < tolerated)
            {
                continue;
            }
            match self.raft.rewrite_state(fitting).await {
                Ok(true) => tracing::info!("rewrote the state to give disk space back"),
                Ok(false) => tokio::time::sleep(2 * REWRITE_PAUSE).await,
                Err(error) => {
                    return crate::Error::fault(format!(
                        "cannot switch to a rewritten state: {error}"
                    ));
                }
            }
        }
    }

    /// A node that is not keeping up is not needed for a commit, so its disk must not stop one. While it takes a
    /// copy, that disk holds two states.
    pub(super) fn room_to_report(&self) -> u64 {
        if self.is_needless() { u64::MAX } else { self.space.room() }
    }

    /// Fails if the mutations add values that some voter has no room for.
    pub(super) fn check_space(&self, mutations: &[Mutation]) -> Result<()> {
        let added = mutations.iter().map(|mutation| match &mutation.kind {
            Some(Kind::Put(put)) => (put.key.len() + put.value.len()) as u64,
            Some(Kind::Add(add)) => (add.key.len() + neap_proto::counter::BYTES) as u64,
            _ => 0,
        });
        let needed = added.sum::<u64>() * DISK_BYTES_PER_BYTE;
        if needed == 0 {
            return Ok(());
        }
        let view = self.raft.view();
        let heard = self.reports.heard.lock();
        let rooms = view.voters.iter().filter_map(|&id| match heard.get(&id) {
            _ if id == self.id => Some((self.room_to_report(), id)),
            Some((report, at)) if at.elapsed() < REPORT_LIFE => Some((report.room_bytes, id)),
            _ => None,
        });
        match rooms.min() {
            Some((room, id)) if room < needed => Err(Error::new(
                ErrorKind::OutOfSpace,
                format!(
                    "node {id} is out of space. Reads and deletes go on; free some of its disk to write again"
                ),
            )),
            Some((room, id)) if room < needed + self.space.promised.load(Relaxed) => {
                Err(Error::busy(format!(
                    "node {id} is nearly out of space, so writes are being slowed"
                )))
            }
            _ => {
                self.space.promised.fetch_add(needed, Relaxed);
                Ok(())
            }
        }
    }
}
