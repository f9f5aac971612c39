//! The snapshot of an answer that is read from the store only as its caller takes it.

use std::sync::{Arc, OnceLock};

use neap_proto::{Error, Result};
use tokio::{
    sync::mpsc,
    time::{Instant, timeout_at},
};

use super::open::{OpenSnapshot, aborted};
use crate::Config;

/// Keeps a snapshot open until it is dropped or aborted, or its caller has kept it waiting as long as a transaction may.
pub(crate) struct OpenScan {
    used: mpsc::Sender<()>,
    ended: Arc<OnceLock<Error>>,
}

impl OpenScan {
    pub fn new(open: OpenSnapshot, config: &Config) -> Self {
        let ((used, mut uses), ended) = (mpsc::channel(1), Arc::<OnceLock<_>>::default());
        let (why, idle) = (ended.clone(), config.txn_idle.min(config.txn_lifetime));
        let end_of_life = Instant::now() + config.txn_lifetime;
        // A task of its own, because nothing polls the stream of a caller that has stopped reading.
        tokio::spawn(async move {
            let in_use = async {
                while Instant::now() < end_of_life
                    && let Ok(Some(())) =
                        timeout_at(end_of_life.min(Instant::now() + idle), uses.recv()).await
                {
                }
                Error::expired("the scan has expired: it was left unread or open for too long")
            };
            why.set(open.owner.aborted.run_until_cancelled(in_use).await.unwrap_or_else(aborted))
                .ok();
        });
        Self { used, ended }
    }

    /// Goes before each read. Fails once the snapshot is no longer held.
    pub fn touch(&self) -> Result<()> {
        self.used.try_send(()).ok();
        self.ended.get().cloned().map_or(Ok(()), Err)
    }
}
