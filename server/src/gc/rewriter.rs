//! Gives disk space back that an engine would keep, by copying the state to new files.

use std::{sync::Arc, time::Duration};

use neap_proto::{Error, ErrorKind, Result};
use parking_lot::Mutex;
use tokio::{
    sync::{Notify, oneshot},
    time::timeout,
};

use crate::{
    cluster::{DISK_BYTES_PER_BYTE, ENGINE_RESERVE_BYTES, Space},
    host::blocking,
    replica::Replica,
};

/// What an engine's files may take when they hold nothing.
const EMPTY_ENGINE_BYTES: u64 = 2 << 20;
/// Less waste than this is not worth a rewrite.
const WASTED_BYTES: u64 = 16 << 20;
const CHECK_INTERVAL: Duration = Duration::from_secs(5);

#[derive(derive_new::new)]
pub(crate) struct Rewriter {
    replica: Arc<Replica>,
    space: Arc<Space>,
    /// The operators who wait for the next rewrite.
    #[new(default)]
    waiting: Mutex<Vec<oneshot::Sender<Result<()>>>>,
    #[new(default)]
    asked: Notify,
}

impl Rewriter {
    pub async fn run(self: Arc<Self>) -> crate::Error {
        let mut pause = CHECK_INTERVAL;
        loop {
            timeout(pause, self.asked.notified()).await.ok();
            pause = CHECK_INTERVAL;
            let waiting = std::mem::take(&mut *self.waiting.lock());
            if waiting.is_empty() && !self.is_worthwhile().await {
                continue;
            }
            let fitting =
                self.space.free().saturating_sub(EMPTY_ENGINE_BYTES) / DISK_BYTES_PER_BYTE;
            let replica = self.replica.clone();
            let result = if replica.store().copy_bytes() >= fitting {
                Err(Error::new(
                    ErrorKind::OutOfSpace,
                    "the disk has no room for a second copy of the state",
                ))
            } else {
                match blocking(move || replica.rewrite(fitting)).await {
                    Ok(true) => {
                        tracing::info!("rewrote the state to give disk space back");
                        Ok(())
                    }
                    Ok(false) => {
                        pause = 3 * CHECK_INTERVAL;
                        Err(Error::unavailable(
                            "the rewrite of the state could not keep up with the writes",
                        ))
                    }
                    Err(error) => {
                        return crate::Error::fault(format!(
                            "cannot switch to a rewritten state: {error}"
                        ));
                    }
                }
            };
            waiting.into_iter().for_each(|operator| drop(operator.send(result.clone())));
        }
    }

    /// Rewrites the state, however little that gains. Reads and writes go on meanwhile.
    pub async fn rewrite_now(&self) -> Result<()> {
        let (sender, result) = oneshot::channel();
        self.waiting.lock().push(sender);
        self.asked.notify_one();
        result.await.map_err(|_| Error::unavailable("the node is stopping"))?
    }

    /// Whether most of the data has been collected, and the node is out of space or its files are mostly waste.
    async fn is_worthwhile(&self) -> bool {
        let store = self.replica.store();
        let (stored, garbage, copy) =
            (store.stored_bytes(), store.reusable_bytes(), store.copy_bytes());
        // Its files go when its last user does.
        drop(store);
        let tolerated = DISK_BYTES_PER_BYTE * copy + ENGINE_RESERVE_BYTES + WASTED_BYTES;
        garbage > stored
            && (self.space.room() == 0
                || garbage >= WASTED_BYTES && self.replica.disk_bytes().await >= tolerated)
    }
}
