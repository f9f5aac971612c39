//! What nodes tell each other outside the log: their wall clocks, health, oldest open snapshots,
//! free space and digests.

use std::{
    collections::HashSet,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering},
    },
    time::Duration,
};

use neap_proto::{Error, Result, Timestamp};
use parking_lot::Mutex;
use tokio::{task::JoinSet, time::Instant};

use super::{
    divergence::{REPORTED_TICKS, stop_if_diverged},
    health::Health,
    reports::Reports,
    retry::retry,
    router::Router,
    space::Space,
    time::ClusterTime,
};
use crate::{
    NodeId, host,
    pb::{Report, ReportReply, call, reply},
    raft::{Cluster, Consensus, Vitals},
    replica::Replica,
    transport::{FromReply, Protocols},
};

const INTERVAL: Duration = Duration::from_millis(250);
const TIMEOUT: Duration = Duration::from_secs(1);

/// Given the applied timestamp and whether this node is behind, it says what the watermark must not pass.
type Floor = Box<dyn Fn(Timestamp, bool) -> Timestamp + Send + Sync>;

#[derive(derive_new::new)]
#[allow(clippy::too_many_arguments)]
pub(crate) struct Gossip {
    cluster: Arc<Cluster>,
    consensus: Arc<Consensus>,
    vitals: Arc<Vitals>,
    replica: Arc<Replica>,
    router: Arc<Router>,
    time: Arc<ClusterTime>,
    reports: Arc<Reports>,
    health: Arc<Health>,
    space: Arc<Space>,
    addresses: Arc<super::Addresses>,
    floor: Floor,
    /// Tells this run of the process from others, whose reports have sequences of their own.
    #[new(value = "rand::random()")]
    boot: u64,
    #[new(default)]
    sequence: Mutex<u64>,
    /// Another node has said that this one was removed.
    #[new(default)]
    removed: AtomicBool,
}

impl Gossip {
    pub async fn run(self: Arc<Self>) -> crate::Error {
        let mut view = self.cluster.watch_view();
        let mut exchanges = JoinSet::new();
        let mut under_way = HashSet::new();
        loop {
            if self.removed.load(Ordering::SeqCst) || self.replica.is_retired(self.cluster.id) {
                return super::bootstrap::removed(self.cluster.id);
            }
            stop_if_diverged(&self.cluster, &self.replica, &self.reports);
            while let Some(Ok(id)) = exchanges.try_join_next() {
                under_way.remove(&id);
            }
            for id in self.router.others().into_iter().filter(|&id| under_way.insert(id)) {
                let this = self.clone();
                exchanges.spawn(async move { (this.exchange_reports(id).await, id).1 });
            }
            tokio::time::timeout(INTERVAL, view.changed()).await.ok();
        }
    }

    /// Finds out who answers right now: a node that died a moment ago still has a fresh heartbeat.
    pub async fn probe_members(&self) {
        futures::future::join_all(
            self.router.others().into_iter().map(|id| self.exchange_reports(id)),
        )
        .await;
    }

    /// Swaps reports with node `id`, and returns its [`Self::highest_watermark`].
    pub async fn exchange_reports(&self, id: NodeId) -> Result<Option<Timestamp>> {
        let peer = self.router.peer(id)?;
        let sent = std::time::Instant::now();
        let reply = peer.control.call(call::Kind::Report(self.report()), TIMEOUT).await;
        self.removed.fetch_or(matches!(reply, Ok(reply::Kind::Removed(_))), Ordering::SeqCst);
        self.reports.set_reachable(id, reply.is_ok());
        let reply = ReportReply::from_reply(reply?)?;
        self.time.observe(id, reply.wall_clock_ms, sent + sent.elapsed() / 2);
        self.reports.hear(id, reply.report.unwrap_or_default());
        Ok(reply.watermark.map(Into::into))
    }

    pub fn on_report(&self, from: NodeId, report: Report) -> ReportReply {
        self.reports.hear(from, report);
        ReportReply {
            report: Some(self.report()),
            wall_clock_ms: host::wall_clock_ms(),
            watermark: self.highest_watermark().map(Into::into),
        }
    }

    /// The highest watermark that has been proposed. Only a leader knows, and only once it has applied
    /// what earlier leaders proposed.
    pub fn highest_watermark(&self) -> Option<Timestamp> {
        self.consensus
            .check_leading()
            .ok()
            .filter(|()| self.replica.has_applied_term(self.cluster.view().term))?;
        Some(self.reports.proposed_watermark().max(self.replica.store().watermark()))
    }

    /// Makes sure that the leader has heard in time of a snapshot that is held here, which may be older
    /// than the floor that this node has reported.
    pub async fn confirm_snapshot(&self, snapshot: Timestamp, deadline: Instant) -> Result<()> {
        let tell_leader = || async {
            let highest = match self.cluster.view().leader {
                Some(leader) if leader != self.cluster.id => self.exchange_reports(leader).await?,
                _ => self.highest_watermark(),
            };
            highest.ok_or_else(|| Error::unavailable("the cluster has no leader with a majority"))
        };
        match retry(deadline, tell_leader).await? {
            watermark if snapshot < watermark => Err(Error::below_watermark(snapshot, watermark)),
            _ => Ok(()),
        }
    }

    /// The last report of any member, however old.
    pub fn last_report(&self, id: NodeId) -> Option<Report> {
        match id == self.cluster.id {
            true => Some(self.report()),
            false => self.reports.within(Duration::MAX, id, Report::clone),
        }
    }

    pub fn report(&self) -> Report {
        // Locked throughout, so that the later number has the later floor.
        let mut sequence = self.sequence.lock();
        *sequence += 1;
        let applied = self.replica.store().applied();
        let floor = (self.floor)(applied, self.health.is_behind());
        Report {
            boot: self.boot,
            sequence: *sequence,
            floor: floor.get(),
            room_bytes: self.space.room_to_report(),
            applied: applied.get(),
            sick: self.vitals.sickness().is_some(),
            stalled_ms: self.vitals.stalled_for().as_millis().try_into().unwrap_or(u32::MAX),
            lagging: self.health.is_lagging(),
            hears_moving: self.health.heard_moving().into_iter().map(NodeId::get).collect(),
            protocol: Protocols::OWN.newest,
            etcd_url: self.addresses.etcd_url().unwrap_or_default(),
            digests: self.replica.store().digests(REPORTED_TICKS),
        }
    }
}
