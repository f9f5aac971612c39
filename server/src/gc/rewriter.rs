//! Gives disk space back that an engine would keep.

use std::{sync::Arc, time::Duration};

use crate::{
    cluster::{DISK_BYTES_PER_BYTE, ENGINE_RESERVE_BYTES, Space},
    host::blocking,
    replica::Replica,
};

/// What an engine's files may take when they hold nothing.
const EMPTY_ENGINE_BYTES: u64 = 2 << 20;
/// Less waste than this is not worth a rewrite.
const WASTED_BYTES: u64 = 16 << 20;
const REWRITE_PAUSE: Duration = Duration::from_secs(5);

/// An engine may keep the disk space of what was deleted. So once most of its data has been collected, a node
/// copies the rest to new files, if that fits, and if it is out of space or its files are mostly waste.
pub(crate) async fn rewrite_when_wasteful(
    replica: Arc<Replica>,
    space: Arc<Space>,
) -> crate::Error {
    loop {
        tokio::time::sleep(REWRITE_PAUSE).await;
        let store = replica.store();
        let (stored, garbage, copy) =
            (store.stored_bytes(), store.reusable_bytes(), store.copy_bytes());
        // Its files go when its last user does.
        drop(store);
        let fitting = space.free().saturating_sub(EMPTY_ENGINE_BYTES) / DISK_BYTES_PER_BYTE;
        if garbage <= stored || copy >= fitting {
            continue;
        }
        let tolerated = DISK_BYTES_PER_BYTE * copy + ENGINE_RESERVE_BYTES + WASTED_BYTES;
        if space.room() > 0 && (garbage < WASTED_BYTES || replica.disk_bytes().await < tolerated) {
            continue;
        }
        let replica = replica.clone();
        match blocking(move || replica.rewrite(fitting)).await {
            Ok(true) => tracing::info!("rewrote the state to give disk space back"),
            Ok(false) => tokio::time::sleep(2 * REWRITE_PAUSE).await,
            Err(error) => {
                return crate::Error::fault(format!("cannot switch to a rewritten state: {error}"));
            }
        }
    }
}
