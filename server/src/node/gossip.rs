//! What nodes tell each other outside the log: their wall clocks, health, oldest open snapshots,
//! free space and digests.

use std::{
    collections::{HashMap, HashSet},
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicU64, Ordering},
    },
    time::Duration,
};

use neap_proto::{Result, Timestamp};
use parking_lot::Mutex;
use tokio::{task::JoinSet, time::Instant};

use super::Node;
use crate::{
    NodeId, host,
    pb::{Report, ReportReply, call, reply},
    transport::{Protocols, expect_reply},
};

const INTERVAL: Duration = Duration::from_millis(250);
const TIMEOUT: Duration = Duration::from_secs(1);

pub(super) struct Reports {
    boot: u64,
    sequence: Mutex<u64>,
    pub heard: Mutex<HashMap<NodeId, (Report, Instant)>>,
    /// The highest watermark that this node has proposed. It changes only while `heard` is locked, so
    /// a report is either counted in a proposal or answered with it.
    pub proposed: AtomicU64,
    /// Another node has said that this one was removed.
    removed: AtomicBool,
    /// The nodes that did not answer when last asked.
    unreachable: Mutex<HashSet<NodeId>>,
    /// The last term in which this node led, and since when.
    leading: Mutex<(u64, Instant)>,
}

impl Reports {
    pub fn new() -> Self {
        Self {
            boot: rand::random(),
            sequence: Mutex::new(0),
            heard: Mutex::default(),
            proposed: 0.into(),
            removed: false.into(),
            unreachable: Mutex::default(),
            leading: Mutex::new((0, Instant::now())),
        }
    }

    /// When this node, which leads in `term`, first asked this.
    pub fn led_since(&self, term: u64) -> Instant {
        let mut leading = self.leading.lock();
        if leading.0 != term {
            *leading = (term, Instant::now());
        }
        leading.1
    }

    pub fn is_unreachable(&self, id: NodeId) -> bool {
        self.unreachable.lock().contains(&id)
    }

    /// Looks at the last report from node `id`, if it still answers and that says how it is now.
    pub fn current<T>(&self, id: NodeId, look: impl FnOnce(&Report) -> T) -> Option<T> {
        if self.is_unreachable(id) {
            return None;
        }
        let heard = self.heard.lock();
        heard
            .get(&id)
            .filter(|(_, at)| at.elapsed() < INTERVAL + TIMEOUT)
            .map(|(report, _)| look(report))
    }

    fn hear(&self, from: NodeId, report: Report) {
        let mut heard = self.heard.lock();
        let outdated =
            |(last, _): &(Report, _)| last.boot == report.boot && last.sequence > report.sequence;
        if !heard.get(&from).is_some_and(outdated) {
            heard.insert(from, (report, Instant::now()));
        }
    }
}

impl Node {
    pub(super) async fn run_gossip(self: Arc<Self>) -> crate::Error {
        let mut view = self.raft.watch_view();
        let mut exchanges = JoinSet::new();
        let mut under_way = HashSet::new();
        loop {
            if self.reports.removed.load(Ordering::SeqCst) || self.raft.is_retired(self.id) {
                return super::formation::removed(self.id);
            }
            self.stop_if_diverged();
            while let Some(Ok(id)) = exchanges.try_join_next() {
                under_way.remove(&id);
            }
            for id in self.others().into_iter().filter(|&id| under_way.insert(id)) {
                let node = self.clone();
                exchanges.spawn(async move { (node.exchange_reports(id).await, id).1 });
            }
            tokio::time::timeout(INTERVAL, view.changed()).await.ok();
        }
    }

    pub(super) fn others(&self) -> Vec<NodeId> {
        self.raft.view().members.keys().copied().filter(|&id| id != self.id).collect()
    }

    /// Swaps reports with node `id`, and returns its [`Node::highest_watermark`].
    pub(super) async fn exchange_reports(&self, id: NodeId) -> Result<Option<Timestamp>> {
        let peer = self.peer(id)?;
        let sent = std::time::Instant::now();
        let reply = peer.control.call(call::Kind::Report(self.report()), TIMEOUT).await;
        self.reports
            .removed
            .fetch_or(matches!(reply, Ok(reply::Kind::Removed(_))), Ordering::SeqCst);
        match reply.is_ok() {
            true => self.reports.unreachable.lock().remove(&id),
            false => self.reports.unreachable.lock().insert(id),
        };
        let reply = expect_reply!(reply, Report)?;
        self.clock.observe(id, reply.wall_clock_ms, sent + sent.elapsed() / 2);
        self.reports.hear(id, reply.report.unwrap_or_default());
        Ok(reply.watermark.map(Into::into))
    }

    pub(super) fn on_report(&self, from: NodeId, report: Report) -> ReportReply {
        self.reports.hear(from, report);
        ReportReply {
            report: Some(self.report()),
            wall_clock_ms: host::wall_clock_ms(),
            watermark: self.highest_watermark().map(Into::into),
        }
    }

    /// The highest watermark that has been proposed. Only a leader knows, and only once it has applied
    /// what earlier leaders proposed.
    pub(super) fn highest_watermark(&self) -> Option<Timestamp> {
        self.raft
            .check_leading()
            .ok()
            .filter(|()| self.raft.has_applied_term(self.raft.view().term))?;
        let _no_proposal_is_being_made = self.reports.heard.lock();
        Some(self.raft.store().watermark().max(self.reports.proposed.load(Ordering::SeqCst).into()))
    }

    pub(super) fn report(&self) -> Report {
        // Locked throughout, so that the later number has the later floor.
        let mut sequence = self.reports.sequence.lock();
        *sequence += 1;
        let applied = self.raft.store().applied();
        let floor = self.holds.floor(applied, self.is_behind());
        Report {
            boot: self.reports.boot,
            sequence: *sequence,
            floor: floor.get(),
            room_bytes: self.room_to_report(),
            applied: applied.get(),
            sick: self.raft.vitals.sickness().is_some(),
            stalled_ms: self.raft.vitals.stalled_for().as_millis().try_into().unwrap_or(u32::MAX),
            lagging: self.is_lagging(),
            protocol: Protocols::OWN.newest,
            digests: self.raft.store().digests(super::divergence::REPORTED_TICKS),
        }
    }
}
