//! Whether this node should be sent calls, for probes and load balancers.

use std::{sync::Arc, time::Duration};

use neap_proto::{Error, Result, text};
use tokio::time::Instant;

use crate::{
    cluster::{ClusterTime, Health, LAG_LIMIT},
    kv::ReadBarrier,
};

const READY_TIMEOUT: Duration = Duration::from_millis(1500);

#[derive(derive_new::new)]
pub(crate) struct Readiness {
    time: Arc<ClusterTime>,
    health: Arc<Health>,
    barrier: Arc<ReadBarrier>,
}

impl Readiness {
    /// Fails, with the reason, unless a read or a write made here now would probably be served.
    pub async fn check(&self) -> Result<()> {
        self.health.check_well()?;
        let applied = self.barrier.pass(Instant::now() + READY_TIMEOUT).await?;
        // The leader commits an entry every second.
        match Duration::from_millis(self.time.now().unix_ms().saturating_sub(applied.unix_ms())) {
            age if age > LAG_LIMIT => Err(Error::unavailable(format!(
                "nothing has committed for {}",
                text::print_duration(Duration::from_secs(age.as_secs()))
            ))),
            _ => Ok(()),
        }
    }
}
