//! Reads the whole stored state, slowly and over and over, to find damage in data that nobody reads.

use std::{
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    time::Duration,
};

use tokio::time::sleep;

use crate::{host::blocking, replica::Replica};

const SCRUB_BYTES_PER_S: f64 = (4 << 20) as f64;
const SCRUB_PASS_PAUSE: Duration = Duration::from_secs(10 * 60);

#[derive(derive_new::new)]
pub(crate) struct Scrubber {
    replica: Arc<Replica>,
    #[new(default)]
    passes: AtomicU64,
}

impl Scrubber {
    /// How many times it has read the whole state.
    pub fn passes(&self) -> u64 {
        self.passes.load(Relaxed)
    }

    pub async fn run(self: Arc<Self>) -> crate::Error {
        loop {
            let store = self.replica.store();
            match blocking(move || store.scrub_step()).await {
                Ok(Some(bytes)) => {
                    sleep(Duration::from_secs_f64(bytes as f64 / SCRUB_BYTES_PER_S)).await
                }
                Ok(None) => {
                    self.passes.fetch_add(1, Relaxed);
                    sleep(SCRUB_PASS_PAUSE).await;
                }
                Err(error) if crate::storage::damage::is_damage(&error) => {
                    return crate::Error::fault(format!("cannot scrub the state: {error}"));
                }
                Err(error) => {
                    tracing::warn!(%error, "cannot scrub the state");
                    sleep(SCRUB_PASS_PAUSE).await;
                }
            }
        }
    }
}
