//! Acts on the one notion of health: a node is *sick* if it answers but cannot sync or apply, and *behind* if it
//! applies, but long after the others.
//!
//! Either costs the rest nothing. It holds back neither their watermark nor their writes, and a sick node gives
//! up the lead and sends its readers away, provided that the others can do without it.

use std::{
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    time::Duration,
};

use neap_proto::{Error, Result, Timestamp, limits};
use parking_lot::Mutex;
use tokio::{
    sync::watch,
    time::{Instant, sleep},
};

use super::{reports::Reports, router::Router};
use crate::{
    NodeId,
    pb::Report,
    raft::{Cluster, Sickness, Vitals},
    replica::Replica,
};

const CHECK_INTERVAL: Duration = Duration::from_millis(100);
/// A replica that trails by more than this is behind. Up to here the watermark never has to wait for it.
pub(crate) const LAG_LIMIT: Duration = limits::HISTORY_MIN;
/// One entry can move the timestamps by hours, so a lag counts only once it has lasted this long.
const LAG_PATIENCE: Duration = Duration::from_secs(1);
/// The leader commits an entry every second, so a node that has applied none for this long is cut off.
const SILENCE_LIMIT: Duration = Duration::from_millis(2500);
/// After a copy, the disk space that the old state took shows as free within this time.
const COPY_AFTERMATH: Duration = Duration::from_secs(1);
/// A node that is told to stop waits this long for a sync or an apply that makes no progress.
const STOP_PATIENCE: Duration = Duration::from_secs(10);

#[derive(derive_new::new)]
pub(crate) struct Health {
    cluster: Arc<Cluster>,
    vitals: Arc<Vitals>,
    replica: Arc<Replica>,
    router: Arc<Router>,
    reports: Arc<Reports>,
    #[new(default)]
    findings: Findings,
}

/// The last check's findings, for calls to read.
#[derive(Default)]
struct Findings {
    sick: AtomicBool,
    behind: AtomicBool,
    taking_copy: AtomicBool,
    cut_off: watch::Sender<bool>,
    others_can_serve: AtomicBool,
    others_keep_up: AtomicBool,
    /// Kept, not derived: this node's report is also made while [`Reports`] is locked to choose a watermark.
    moving: Mutex<Vec<NodeId>>,
}

impl Health {
    pub async fn run(self: Arc<Self>) -> crate::Error {
        let (findings, mut level_at, mut copy_at) = (&self.findings, Instant::now(), None);
        let mut last_applied = (None, Instant::now());
        loop {
            if self.replica.applied_index() != last_applied.0 {
                last_applied = (self.replica.applied_index(), Instant::now());
            }
            let is_cut_off = last_applied.1.elapsed() > SILENCE_LIMIT;
            findings
                .cut_off
                .send_if_modified(|was| std::mem::replace(was, is_cut_off) != is_cut_off);
            let sickness = self.vitals.sickness();
            match (findings.sick.swap(sickness.is_some(), Relaxed), sickness) {
                (false, Some(sickness)) => tracing::warn!("this node is sick: it {sickness}"),
                (true, None) => tracing::info!("this node is well again"),
                _ => {}
            }
            let applied = |id| self.reports.current(id, |report| report.applied);
            let newest = Timestamp::from(
                self.router.others().into_iter().filter_map(applied).max().unwrap_or(0),
            );
            if newest <= self.replica.store().applied().saturating_add(LAG_LIMIT) {
                level_at = Instant::now();
            }
            findings.behind.store(level_at.elapsed() > LAG_PATIENCE, Relaxed);
            if self.replica.is_taking_copy() {
                copy_at = Some(Instant::now());
            }
            findings
                .taking_copy
                .store(copy_at.is_some_and(|at| at.elapsed() < COPY_AFTERMATH), Relaxed);
            let moving = self.moving_voters(|_| true);
            findings.others_can_serve.store(self.others_can_serve(&moving), Relaxed);
            *findings.moving.lock() = moving;
            let keeping_up = self.moving_voters(|report| !report.lagging);
            findings.others_keep_up.store(self.is_majority(keeping_up.len()), Relaxed);
            sleep(CHECK_INTERVAL).await;
        }
    }

    /// The other voters that this node hears to make progress, among those that `count`. When one slow entry or one
    /// shared disk holds all of them up, they fall sick a moment apart; so these must be far from it.
    fn moving_voters(&self, count: impl Fn(&Report) -> bool) -> Vec<NodeId> {
        let limit_ms = self.vitals.stall_limit.as_millis() / 2;
        let moves = |report: &Report| {
            count(report) && !report.sick && u128::from(report.stalled_ms) < limit_ms
        };
        let view = self.cluster.view();
        view.voters
            .iter()
            .copied()
            .filter(|&id| self.reports.current(id, moves) == Some(true))
            .collect()
    }

    /// Whether a majority of the voters makes progress without this node. For a voter that it does not hear, it takes
    /// the word of one that it does: that one votes for no other while this node leads.
    fn others_can_serve(&self, heard: &[NodeId]) -> bool {
        let is_vouched_for = |id: NodeId| {
            let vouches = |report: &Report| report.hears_moving.contains(&id.get());
            id != self.cluster.id
                && self.reports.current(id, |_| ()).is_none()
                && heard.iter().any(|&witness| self.reports.current(witness, vouches) == Some(true))
        };
        let view = self.cluster.view();
        let vouched = view.voters.iter().filter(|&&id| is_vouched_for(id)).count();
        self.is_majority(heard.len() + vouched)
    }

    fn is_majority(&self, voters: usize) -> bool {
        voters > self.cluster.view().voters.len() / 2
    }

    /// The other voters that were making progress at the last check.
    pub fn heard_moving(&self) -> Vec<NodeId> {
        self.findings.moving.lock().clone()
    }

    /// Whether this node gets no entries from a leader. It may still know of one that it cannot reach.
    pub fn is_cut_off(&self) -> bool {
        *self.findings.cut_off.borrow()
    }

    pub async fn wait_until_cut_off(&self) {
        self.findings.cut_off.subscribe().wait_for(|&is_cut_off| is_cut_off).await.map(drop).ok();
    }

    pub fn is_behind(&self) -> bool {
        self.findings.behind.load(Relaxed)
    }

    pub fn is_lagging(&self) -> bool {
        self.is_behind() || self.findings.taking_copy.load(Relaxed)
    }

    pub fn keeps_up(&self) -> bool {
        !(self.findings.sick.load(Relaxed) || self.is_lagging())
    }

    /// Whether this node does not keep up, while a majority of the voters does.
    pub fn is_needless(&self) -> bool {
        !self.keeps_up() && self.findings.others_keep_up.load(Relaxed)
    }

    /// Fails if this node is sick and the others can serve in its place, so that a caller need not wait.
    pub fn check_not_sidelined(&self) -> Result<()> {
        match self.findings.sick.load(Relaxed) && self.findings.others_can_serve.load(Relaxed) {
            true => self.check_well(),
            false => Ok(()),
        }
    }

    pub fn check_well(&self) -> Result<()> {
        let sick =
            |sickness| Err(Error::unavailable(format!("node {} {sickness}", self.cluster.id)));
        self.vitals.sickness().map_or(Ok(()), sick)
    }

    /// Whether member `id` is sick, as far as this node knows.
    pub fn is_sick(&self, id: NodeId) -> bool {
        match id == self.cluster.id {
            true => self.vitals.sickness().is_some(),
            false => self.reports.current(id, |report| report.sick) == Some(true),
        }
    }

    pub fn is_sound(&self, id: NodeId) -> bool {
        !self.reports.is_unreachable(id) && !self.is_sick(id)
    }

    /// Whether another member is sick for a sync or an apply, and so takes no entries.
    pub fn is_stalled(&self, id: NodeId) -> bool {
        let limit_ms = self.vitals.stall_limit.as_millis();
        self.reports.current(id, |report| u128::from(report.stalled_ms) > limit_ms) == Some(true)
    }

    /// Returns once it is clear that a clean stop would never end. All that was acknowledged is on disk anyway.
    pub async fn wait_until_stuck(&self) -> crate::Error {
        loop {
            let stalled_for = self.vitals.stalled_for();
            match self.vitals.sickness() {
                Some(sickness @ Sickness::Checkpoint(_)) => return unclean(sickness),
                Some(sickness) if stalled_for > STOP_PATIENCE => return unclean(sickness),
                _ => sleep(CHECK_INTERVAL).await,
            }
        }
    }
}

fn unclean(sickness: Sickness) -> crate::Error {
    crate::Error::fault(format!("stopping without a checkpoint: the node {sickness}"))
}
