//! Moves the watermark, behind which garbage is collected.
//!
//! Once a second the leader proposes `min(cluster time - history, every node's floor, every feed's position)`. That
//! entry is also what moves time on in an idle cluster, and what tends the feeds.

use std::{sync::Arc, time::Duration};

use neap_proto::{Error, Result, Timestamp};
use tokio::time::timeout;

use super::history::HistorySetting;
use crate::{
    cluster::{ClusterTime, Gossip, RETRY_DELAY, Reports, Space},
    kv::Proposer,
    pb::{TendFeeds, command},
    raft::Cluster,
    replica::Replica,
    throttle::Throttle,
};

const TICK_INTERVAL: Duration = Duration::from_secs(1);
/// After a feed has expired for lack of space, collection gets this long to free some before the next one must go.
const EVICTION_INTERVAL: Duration = Duration::from_secs(10);

#[derive(derive_new::new)]
#[allow(clippy::too_many_arguments)]
pub(crate) struct Watermark {
    cluster: Arc<Cluster>,
    replica: Arc<Replica>,
    time: Arc<ClusterTime>,
    reports: Arc<Reports>,
    gossip: Arc<Gossip>,
    proposer: Arc<Proposer>,
    history: Arc<HistorySetting>,
    space: Arc<Space>,
    #[new(value = "Throttle::new(EVICTION_INTERVAL)")]
    evictions: Throttle,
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
        let feeds = self.replica.store().feeds();
        let history_start = self.history_start()?;
        if !feeds.is_empty() {
            let is_short_of_space = feeds.oldest_position() < history_start
                && self.space.is_short()
                && self.evictions.pass().is_some();
            let history_start = history_start.get();
            commands.push(command::Kind::TendFeeds(TendFeeds { history_start, is_short_of_space }));
        }
        let watermark = self.choose(history_start.min(feeds.oldest_position()));
        commands.push(command::Kind::AdvanceWatermark(watermark.get()));
        self.proposer.propose_internal(commands).await?;

        let was_live = |name: &str| feeds.live().any(|feed| feed.name == name);
        for feed in self.replica.store().list_feeds() {
            if let Err(expired) = feed.check_live()
                && was_live(&feed.name)
            {
                tracing::warn!("{expired}");
            }
        }
        Ok(())
    }

    /// Where the `history` setting alone would put the watermark.
    fn history_start(&self) -> Result<Timestamp> {
        let now = self
            .time
            .if_known()
            .ok_or_else(|| Error::unavailable("cluster time is not known yet"))?;
        Ok(match self.replica.has_applied_term(self.cluster.view().term) {
            true => now.saturating_sub(self.history.get()),
            // Until it has applied an entry of its own, a new leader may not have seen a longer history set.
            false => Timestamp::ZERO,
        })
    }

    fn choose(&self, limit: Timestamp) -> Timestamp {
        let view = self.cluster.view();
        let own_limit = || limit.min(self.gossip.report().floor.into());
        let others: Vec<_> =
            view.members.keys().copied().filter(|&id| id != self.cluster.id).collect();
        self.reports.choose_watermark(view.term, &others, own_limit)
    }

    /// Advances the watermark on fresh reports, on the leader, and returns it.
    pub async fn advance(&self) -> Result<Timestamp> {
        self.gossip.probe_members().await;
        self.tick().await?;
        Ok(self.replica.store().watermark())
    }
}
