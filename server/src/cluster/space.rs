//! Refuses new values before any voter's disk is full.
//!
//! A failed write would stop the node, so the last of the disk is kept for what must go on: deletes,
//! collection, elections and the passing of time. Every replica stores every value, so the fullest
//! voter decides, of those that keep up.

use std::{
    io,
    path::PathBuf,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    time::Duration,
};

use neap_proto::{
    Error, ErrorKind, Result, append,
    counter::{self, Update},
    limits,
    v1::{Mutation, mutation::Kind},
};

use super::{health::Health, reports::Reports};
use crate::{
    Config, NodeId,
    host::{blocking, disk},
    raft::Cluster,
    replica::Replica,
    storage::io_path::At,
};

const CHECK_INTERVAL: Duration = Duration::from_millis(100);
const MIN_FREE_BYTES: u64 = 512 << 20;
/// What the engine keeps allocated ahead of its writes, in case something else fills the disk.
pub(crate) const ENGINE_RESERVE_BYTES: u64 = 16 << 20;
/// A value is written to the log once, and to the engine a few times.
pub(crate) const DISK_BYTES_PER_BYTE: u64 = 4;
const UNWRITTEN_DISK_BYTES_PER_BYTE: u64 = 2;
/// A node that has been silent for this long is not being written to.
const REPORT_LIFE: Duration = Duration::from_secs(2);

#[derive(derive_new::new)]
pub(crate) struct Space {
    cluster: Arc<Cluster>,
    replica: Arc<Replica>,
    reports: Arc<Reports>,
    health: Arc<Health>,
    usage: Arc<DiskUsage>,
    data_dir: PathBuf,
}

pub(crate) struct DiskUsage {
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

impl DiskUsage {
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

impl Space {
    pub fn free(&self) -> u64 {
        self.usage.free()
    }

    /// See [`DiskUsage::room`].
    pub fn room(&self) -> u64 {
        self.usage.room()
    }

    pub async fn run(self: Arc<Self>) -> crate::Error {
        loop {
            let this = self.clone();
            let had_room = self.usage.room() > 0;
            let measured = blocking(move || {
                let store = this.replica.store();
                let owed = UNWRITTEN_DISK_BYTES_PER_BYTE * store.unwritten_bytes();
                store.reserve((ENGINE_RESERVE_BYTES + owed).min(this.usage.min_free / 2)).ok();
                this.usage.owed.store(owed, Relaxed);
                disk().free_and_total_bytes(&this.data_dir).at(&this.data_dir)
            });
            self.usage.reusable.store(self.replica.store().reusable_bytes(), Relaxed);
            match measured.await {
                Ok((free, _)) => self.usage.free.store(free, Relaxed),
                Err(error) => {
                    return crate::Error::fault(format!(
                        "cannot measure the free disk space: {error}"
                    ));
                }
            }
            self.replica.retention.set_room(self.usage.room());
            match (had_room, self.usage.room() > 0) {
                (true, false) => tracing::warn!(
                    free_bytes = self.usage.free(),
                    "out of space: new values are refused"
                ),
                (false, true) => {
                    tracing::info!(free_bytes = self.usage.free(), "there is space again")
                }
                _ => {}
            }
            self.usage.promised.fetch_sub(self.usage.promised.load(Relaxed).div_ceil(4), Relaxed);
            tokio::time::sleep(CHECK_INTERVAL).await;
        }
    }

    /// A node that is not keeping up is not needed for a commit, so its disk must not stop one. While it takes a
    /// copy, that disk holds two states.
    pub fn room_to_report(&self) -> u64 {
        if self.health.is_needless() { u64::MAX } else { self.usage.room() }
    }

    /// The room of the fullest voter, and which that is.
    fn least_room(&self) -> Option<(u64, NodeId)> {
        let view = self.cluster.view();
        let rooms = view.voters.iter().filter_map(|&id| match id == self.cluster.id {
            true => Some((self.room_to_report(), id)),
            false => self.reports.within(REPORT_LIFE, id, |report| (report.room_bytes, id)),
        });
        rooms.min()
    }

    /// Whether some voter is so full that the largest commit would be refused.
    pub fn is_short(&self) -> bool {
        let needed = limits::TXN_BYTES as u64 * DISK_BYTES_PER_BYTE;
        self.least_room().is_some_and(|(room, _)| room < needed)
    }

    /// Fails if the mutations add values that some voter has no room for.
    pub fn check_space<'a>(&self, mutations: impl IntoIterator<Item = &'a Mutation>) -> Result<()> {
        let added = mutations.into_iter().map(|mutation| match &mutation.kind {
            Some(Kind::Put(put)) => (put.key.len() + put.value.len()) as u64,
            Some(Kind::Append(new)) => {
                (new.prefix.len() + append::SUFFIX_BYTES + new.value.len()) as u64
            }
            _ => Update::of(mutation).map_or(0, |(key, _)| (key.len() + counter::BYTES) as u64),
        });
        let needed = added.sum::<u64>() * DISK_BYTES_PER_BYTE;
        if needed == 0 {
            return Ok(());
        }
        match self.least_room() {
            Some((room, id)) if room < needed => Err(Error::new(
                ErrorKind::OutOfSpace,
                format!(
                    "node {id} is out of space. Reads and deletes go on; free some of its disk to write again"
                ),
            )),
            Some((room, id)) if room < needed + self.usage.promised.load(Relaxed) => {
                Err(Error::busy(format!(
                    "node {id} is nearly out of space, so writes are being slowed"
                )))
            }
            _ => {
                self.usage.promised.fetch_add(needed, Relaxed);
                Ok(())
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn what_the_engine_can_reuse_counts_only_while_half_of_the_minimum_is_free() {
        let room = |free: u64, owed: u64, reusable: u64| {
            let [free, owed, reusable, promised] = [free, owed, reusable, 0].map(AtomicU64::from);
            DiskUsage { min_free: 100, free, reusable, owed, promised }.room()
        };
        assert_eq!([room(300, 0, 0), room(300, 50, 0), room(100, 0, 0)], [200, 150, 0]);
        assert_eq!([room(80, 0, 10), room(80, 0, 999), room(50, 0, 999)], [10, 30, 0]);
    }
}
