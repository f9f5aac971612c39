//! Garbage collection: removes the versions that are behind the watermark, all the time and when an operator asks.

use std::{io, sync::Arc, time::Duration};

use neap_proto::{Error, Result, Timestamp, v1};
use tokio::time::{Instant, sleep, timeout_at};

use super::watermark::Watermark;
use crate::{
    cluster::{Router, time_left},
    host::blocking,
    pb::{self, call},
    replica::Replica,
    transport::Lane,
};

const CHECK_INTERVAL: Duration = Duration::from_millis(100);

#[derive(derive_new::new)]
pub(crate) struct Collector {
    replica: Arc<Replica>,
    router: Arc<Router>,
    watermark: Arc<Watermark>,
}

impl Collector {
    pub async fn run(self: Arc<Self>) -> crate::Error {
        loop {
            sleep(CHECK_INTERVAL).await;
            if let Err(error) = self.collect_steps().await {
                return crate::Error::fault(format!("cannot collect garbage: {error}"));
            }
        }
    }

    /// Advances the watermark and collects on every node.
    pub async fn collect(&self, deadline: Instant) -> Result<v1::CollectResponse> {
        let before = self.replica.store().collected();
        let here = || self.watermark.advance();
        let watermark = self
            .router
            .ask_leader(call::Kind::AdvanceWatermark(pb::Empty {}), here, deadline)
            .await?;
        // A node that does not answer in time collects by itself later.
        let call = call::Kind::Collect(watermark.get());
        let elsewhere = self.router.ask_others::<()>(Lane::Data, call, time_left(deadline) / 2);
        let (here, _) = tokio::join!(timeout_at(deadline, self.collect_here(watermark)), elsewhere);
        here.map_err(|_| {
            Error::unavailable("collection is not finished yet; it goes on in the background")
        })??;
        let after = self.replica.store().collected();
        Ok(v1::CollectResponse {
            watermark: watermark.get(),
            versions_removed: after.versions.saturating_sub(before.versions),
            bytes_freed: after.bytes.saturating_sub(before.bytes),
        })
    }

    /// Collects all that can be collected once `watermark` is applied here.
    pub async fn collect_here(&self, watermark: Timestamp) -> Result<()> {
        self.replica.wait_until(|replica| replica.store().watermark() >= watermark).await;
        self.collect_now().await.map_err(Error::internal)
    }

    /// Collects up to the watermark, and gives the disk space back without waiting for a checkpoint to be due.
    async fn collect_now(&self) -> io::Result<()> {
        self.collect_steps().await?;
        let store = self.replica.store();
        blocking(move || store.checkpoint()).await?;
        loop {
            let store = self.replica.store();
            if !blocking(move || store.remove_garbage_step(|_| ())).await? {
                return Ok(());
            }
        }
    }

    async fn collect_steps(&self) -> io::Result<()> {
        loop {
            let store = self.replica.store();
            let step = move || store.write_journals().and_then(|()| store.collect_step());
            if !blocking(step).await? {
                return Ok(());
            }
        }
    }
}
