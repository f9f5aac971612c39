//! Moves the watermark, behind which garbage is collected.
//!
//! Once a second the leader proposes `min(cluster time - history, every node's floor)`. That entry is
//! also what moves time on in an idle cluster.

use std::{
    sync::{Arc, atomic::Ordering},
    time::Duration,
};

use futures::future::join_all;
use neap_proto::{Error, Result, Timestamp, limits, text, v1};
use tokio::time::{Instant, timeout, timeout_at};

use super::{Node, RETRY_DELAY, retry, time_left};
use crate::pb::{self, call, command};

const TICK_INTERVAL: Duration = Duration::from_secs(1);
/// A node that has not reported for this long stops holding the watermark back.
const SILENCE_LIMIT: Duration = Duration::from_secs(30);

impl Node {
    pub(super) async fn run_ticks(self: Arc<Self>) -> crate::Error {
        let mut view = self.raft.watch_view();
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
        let mut commands = Vec::from_iter(self.switch_to_propose());
        if self.raft.store().history_setting().is_none() {
            commands.push(command::Kind::DefaultHistoryMs(self.history().as_millis() as u64));
        }
        commands.push(command::Kind::AdvanceWatermark(self.choose_watermark()?.get()));
        self.propose_upkeep(commands).await
    }

    fn choose_watermark(&self) -> Result<Timestamp> {
        let view = self.raft.view();
        let now = self
            .cluster_time()
            .ok_or_else(|| Error::unavailable("cluster time is not known yet"))?;
        let heard = self.reports.heard.lock();
        let led_since = self.reports.led_since(view.term);
        // Until it has applied an entry of its own, a new leader may not have seen a longer history set.
        let own = if self.raft.has_applied_term(view.term) { self.report().floor } else { 0 };
        let floors =
            view.members.keys().filter(|&&id| id != self.id).map(|id| match heard.get(id) {
                Some((report, at)) if *at >= led_since && at.elapsed() < SILENCE_LIMIT => {
                    report.floor
                }
                // It may have told the last leader of a snapshot that this one has not heard of.
                _ if led_since.elapsed() < SILENCE_LIMIT => 0,
                _ => u64::MAX,
            });
        let watermark = floors.fold(own, u64::min).min(now.saturating_sub(self.history()).get());
        self.reports.proposed.fetch_max(watermark, Ordering::SeqCst);
        Ok(watermark.into())
    }

    /// Makes sure that the leader has heard in time of a snapshot that is held here, which may be older
    /// than the floor that this node has reported.
    pub(super) async fn confirm_hold(&self, snapshot: Timestamp, deadline: Instant) -> Result<()> {
        let tell_leader = || async {
            let highest = match self.raft.view().leader {
                Some(leader) if leader != self.id => self.exchange_reports(leader).await?,
                _ => self.highest_watermark(),
            };
            highest.ok_or_else(|| Error::unavailable("the cluster has no leader with a majority"))
        };
        match retry(deadline, tell_leader).await? {
            watermark if snapshot < watermark => Err(Error::below_watermark(snapshot, watermark)),
            _ => Ok(()),
        }
    }

    /// Advances the watermark on fresh reports, on the leader, and returns it.
    pub(super) async fn advance_watermark(&self) -> Result<Timestamp> {
        self.probe_members().await;
        self.tick().await?;
        Ok(self.raft.store().watermark())
    }

    /// Collects all that can be collected once `watermark` is applied here.
    pub(super) async fn collect_here(&self, watermark: Timestamp) -> Result<()> {
        self.raft.wait_until(|raft| raft.store().watermark() >= watermark).await;
        self.collect_now().await.map_err(Error::internal)
    }

    /// Advances the watermark and collects on every node.
    pub async fn collect(&self, deadline: Instant) -> Result<v1::CollectResponse> {
        let before = self.raft.store().collected();
        let here = || async { self.advance_watermark().await.map(Timestamp::get) };
        let watermark = Timestamp::from(
            self.ask_leader(call::Kind::AdvanceWatermark(pb::Empty {}), here, deadline).await?,
        );
        // A node that does not answer in time collects by itself later.
        let elsewhere = self.others().into_iter().map(|id| async move {
            let call = call::Kind::Collect(watermark.get());
            Result::<_>::Ok(self.peer(id)?.data.call(call, time_left(deadline) / 2).await?)
        });
        let (here, _) =
            tokio::join!(timeout_at(deadline, self.collect_here(watermark)), join_all(elsewhere));
        here.map_err(|_| {
            Error::unavailable("collection is not finished yet; it goes on in the background")
        })??;
        let after = self.raft.store().collected();
        Ok(v1::CollectResponse {
            watermark: watermark.get(),
            versions_removed: after.versions.saturating_sub(before.versions),
            bytes_freed: after.bytes.saturating_sub(before.bytes),
        })
    }

    pub async fn configure(
        &self,
        request: v1::ConfigureRequest,
        deadline: Instant,
    ) -> Result<v1::ConfigureResponse> {
        if let Some(history_ms) = request.history_ms {
            if Duration::from_millis(history_ms) < limits::HISTORY_MIN {
                let least = text::print_duration(limits::HISTORY_MIN);
                return Err(Error::limit(format!("history must be at least {least}")));
            }
            let set = self.propose(Some(command::Kind::SetHistoryMs(history_ms)), deadline).await;
            set.map_err(|unanswered| match unanswered.in_doubt {
                true => {
                    Error::unavailable(format!("{}; the setting may yet change", unanswered.cause))
                }
                false => unanswered.cause,
            })?;
        }
        self.latest(deadline).await?;
        Ok(v1::ConfigureResponse { history_ms: self.history().as_millis() as u64 })
    }

    /// The `history` setting, or what it is about to become in a cluster that has only just formed.
    pub(super) fn history(&self) -> Duration {
        self.raft.store().history_setting().or(self.config.history).unwrap_or(limits::HISTORY)
    }
}
