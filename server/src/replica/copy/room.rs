//! Finds the disk space for a copy.

use std::{io, sync::Arc, time::Duration};

use crate::{
    EngineKind,
    host::{blocking, joined},
    pb,
    replica::{Replica, state_dir::StateDir},
};

/// How long a node that has dropped its state waits for the leader to send a copy, before it asks for one.
const COPY_PATIENCE: Duration = Duration::from_secs(15);
/// What the empty state that stands in for a dropped one sets aside, and what an engine takes however little it holds.
const FIXED_BYTES: u64 = 32 << 20;

impl pb::Manifest {
    /// About how large the copy is.
    pub(super) fn copy_bytes(&self) -> u64 {
        let Self { meta: Some(meta), collected, outcomes, .. } = self else { return 0 };
        let outcome_bytes = outcomes.map_or(0, |span| span.end.saturating_sub(span.start));
        crate::mvcc::copy_bytes(meta, &collected.unwrap_or_default(), outcome_bytes)
    }

    /// A generous estimate of the disk space that the copy takes. Values in pages cost more than large ones.
    fn disk_bytes(&self, engine: EngineKind) -> u64 {
        let versions = self.meta.as_ref().map_or(0, |meta| meta.versions_written);
        let versions = versions.saturating_sub(self.collected.unwrap_or_default().versions) as f64;
        let history = self.history.map_or(0, |span| span.end.saturating_sub(span.start));
        let bytes = self.copy_bytes() as f64;
        let pages = bytes.min(versions * 1024.0) / 4.0 + versions * 32.0;
        let besides = FIXED_BYTES + engine.journal_bytes().min(bytes as u64);
        (1.1 * bytes + pages + history as f64 + besides as f64) as u64
    }
}

/// The receiver's own state, which can be given up for a copy.
#[derive(Clone)]
pub(in crate::replica) enum OwnState {
    InUse(Arc<Replica>),
    /// It is not open.
    Damaged,
}

pub(super) fn too_full(dir: &StateDir, copy: &pb::Manifest) -> io::Error {
    let (path, mib) = (dir.path().display(), copy.disk_bytes(dir.kind) >> 20);
    let message = format!("the disk of {path} is too full for it: it takes up to {mib} MiB");
    io::Error::new(io::ErrorKind::StorageFull, message)
}

impl OwnState {
    /// Frees its disk space. Fails, with nothing changed, if there is none to free or the copy might not fit even then.
    pub(super) async fn drop_for(
        &self,
        dir: &Arc<StateDir>,
        copy: &pb::Manifest,
    ) -> io::Result<()> {
        let (measured, bytes) = (dir.clone(), copy.disk_bytes(dir.kind));
        let has_dropped = blocking(move || measured.could_hold(bytes)).await?
            && match self.clone() {
                Self::InUse(replica) => {
                    let copy_end = copy.position()?.applied;
                    match blocking(move || replica.drop_state_for(copy_end)).await? {
                        Some(removal) => {
                            joined(removal.await).await;
                            true
                        }
                        None => false,
                    }
                }
                Self::Damaged => {
                    let dir = dir.clone();
                    blocking(move || dir.generations.remove_current()).await?
                }
            };
        if !has_dropped {
            return Err(too_full(dir, copy));
        }
        tracing::warn!("dropped the old state, since the disk cannot hold it beside the copy");
        Ok(())
    }
}

impl Replica {
    /// Returns if the state has been dropped and no copy comes: a new leader may see no need to send one. The
    /// node then starts again, and fetches a copy as it would for a damaged state. Meanwhile this gives up a partial
    /// copy that is of no more use.
    pub async fn await_copy(self: &Arc<Self>) -> crate::Error {
        const STEPS: u32 = 30;
        let mut idle_steps = 0;
        while idle_steps < STEPS {
            tokio::time::sleep(COPY_PATIENCE / STEPS).await;
            self.receiver.expire(self);
            let is_idle = self.is_dropped() && !self.is_taking_copy();
            idle_steps = if is_idle { idle_steps + 1 } else { 0 };
        }
        let why = "the state was dropped to make room for a copy, and none has come";
        self.store().condemn(why);
        crate::Error::fault(why)
    }
}
