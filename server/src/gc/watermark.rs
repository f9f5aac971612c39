//! Moves the watermark, behind which garbage is collected.
//!
//! Once a second the leader proposes `min(cluster time - history, every node's floor)`. That entry is
//! also what moves time on in an idle cluster.

use std::{sync::Arc, time::Duration};

use neap_proto::{Error, Result, Timestamp};
use tokio::time::timeout;

use super::history::HistorySetting;
use crate::{
    cluster::{ClusterTime, Gossip, RETRY_DELAY, Reports},
    kv::Proposer,
    pb::command,
    raft::Cluster,
    replica::Replica,
};

const TICK_INTERVAL: Duration = Duration::from_secs(1);

#[derive(derive_new::new)]
pub(crate) struct Watermark {
    cluster: Arc<Cluster>,
    replica: Arc<Replica>,
    time: Arc<ClusterTime>,
    reports: Arc<Reports>,
    gossip: Arc<Gossip>,
    proposer: Arc<Proposer>,
    history: Arc<HistorySetting>,
}

impl Watermark {
    pub async fn run(self: Arc<Self>) -> crate::Error {
        let mut view = self.cluster.watch_view();
        loop {
            view.wait_for(|view| view.is_leader()).await.map(drop).ok();
            let pause = match timeout(5 * TICK_INTERVAL, self.tick()).await {
                Ok(Ok(())) => TICK_INTERVAL,
                _ => 2 * RETRY_DELAY,
            };
            timeout(pause, view.changed()).await.ok();
        }
    }

    /// Proposes the watermark, on the leader.
    async fn tick(&self) -> Result<()> {
        let mut commands = Vec::new();
        if self.replica.store().history_setting().is_none() {
            commands.push(command::Kind::DefaultHistoryMs(self.history.get().as_millis() as u64));
        }
        commands.push(command::Kind::AdvanceWatermark(self.choose()?.get()));
        self.proposer.propose_internal(commands).await
    }

    fn choose(&self) -> Result<Timestamp> {
        let view = self.cluster.view();
        let now = self
            .time
            .if_known()
            .ok_or_else(|| Error::unavailable("cluster time is not known yet"))?;
        let own_limit = || match self.replica.has_applied_term(view.term) {
            true => Timestamp::from(self.gossip.report().floor)
                .min(now.saturating_sub(self.history.get())),
            // Until it has applied an entry of its own, a new leader may not have seen a longer history set.
            false => Timestamp::ZERO,
        };
        let others: Vec<_> =
            view.members.keys().copied().filter(|&id| id != self.cluster.id).collect();
        Ok(self.reports.choose_watermark(view.term, &others, own_limit))
    }

    /// Advances the watermark on fresh reports, on the leader, and returns it.
    pub async fn advance(&self) -> Result<Timestamp> {
        self.gossip.probe_members().await;
        self.tick().await?;
        Ok(self.replica.store().watermark())
    }
}
