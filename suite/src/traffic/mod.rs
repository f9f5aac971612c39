//! Keeps callers running the workloads at a set rate, and gathers their history.

mod blocks;
mod caller;
mod clients;
mod etcd;
mod holders;
mod observers;
pub(crate) mod value;

use std::{
    ops::Range,
    path::PathBuf,
    sync::{
        Arc, OnceLock,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    time::{Duration, Instant},
};

use anyhow::{Context, Result, anyhow, ensure};
use neap_client::{Client, Isolation, Timestamp};
use parking_lot::Mutex;
use rand::{Rng, SeedableRng, rngs::StdRng};
use tokio::{
    sync::watch,
    task::JoinSet,
    time::{Interval, MissedTickBehavior},
};

pub(super) use self::caller::Caller;
use self::{blocks::Blocks, etcd::tenants::Tenants, holders::Holders};
pub use self::{clients::Clients, holders::Signs};
use super::{
    Workload,
    history::{Outcome, Record, Scan, Watched},
};
use crate::{
    PATIENCE,
    check::timeline::{Span, Timeline},
    verdict, wait_for, within_patience,
};

/// Enough that some are still running while most wait on a broken node.
pub const CALLERS: usize = 30;

/// Dropping it stops the callers where they are.
pub struct Traffic {
    shared: Arc<Shared>,
    callers: JoinSet<Result<()>>,
    watchers: JoinSet<Result<Vec<Watched>>>,
    etcd_watchers: JoinSet<Result<Vec<Span>>>,
    backups: JoinSet<Result<(PathBuf, Range<Duration>)>>,
    holders: Option<Holders>,
    tenants: Option<Tenants>,
    blocks: Option<Blocks>,
    signs: Signs,
}

struct Shared {
    /// Each with the number of its transactions so far.
    workloads: Vec<(Workload, AtomicU64)>,
    clients: Arc<Clients>,
    pace: tokio::sync::Mutex<Interval>,
    began: Instant,
    history: Mutex<Vec<Record>>,
    writes: AtomicU64,
    resolved: AtomicU64,
    stop: watch::Sender<bool>,
    /// Set once nothing more will be written, to a timestamp and a revision after every commit.
    end: OnceLock<(Timestamp, u64)>,
    timeline: Mutex<Timeline>,
}

impl Traffic {
    /// `rate` is how many transactions to begin each second, at most.
    pub fn start(workloads: &[Workload], clients: Arc<Clients>, rate: u32, seed: u64) -> Self {
        let mut pace = tokio::time::interval(Duration::from_secs(1) / rate);
        pace.set_missed_tick_behavior(MissedTickBehavior::Skip);
        let shared = Arc::new(Shared {
            workloads: workloads.iter().map(|&workload| (workload, 0.into())).collect(),
            clients,
            pace: pace.into(),
            began: Instant::now(),
            history: Mutex::default(),
            writes: 0.into(),
            resolved: 0.into(),
            stop: watch::Sender::new(false),
            end: OnceLock::new(),
            timeline: Mutex::default(),
        });
        let mut seeds = StdRng::seed_from_u64(seed);
        let callers = (0..CALLERS).map(|id| call(Caller::new(id, seeds.random(), shared.clone())));
        // Of all the keys, one watcher fails over and one keeps to its node. A third has a key or two: a watch that
        // is mostly quiet moves on without reading, so it best shows a commit that failed to wake it.
        let watchers = workloads.iter().zip((0..).step_by(2)).flat_map(|(workload, client)| {
            let (all, few) = (Scan::all().keys, "1".into().."11".into());
            [(all.clone(), client), (all, client + 1), (few, client + 3)]
                .map(|(keys, client)| observers::watch(shared.clone(), workload.name, keys, client))
        });
        Self {
            callers: callers.collect(),
            watchers: watchers.collect(),
            etcd_watchers: JoinSet::new(),
            backups: JoinSet::new(),
            holders: None,
            tenants: None,
            blocks: None,
            signs: Signs::new(),
            shared,
        }
    }

    /// Also takes backups all along, to the file at `path`.
    pub fn back_up(&mut self, path: PathBuf) {
        self.backups.spawn(observers::back_up(self.shared.clone(), path));
    }

    /// Also has locks held and lost all along. No fault may make a lease with `steadfast_ttl` lapse.
    pub fn hold_locks(&mut self, steadfast_ttl: Duration, seed: u64) {
        self.holders = Some(Holders::start(self.shared.clone(), steadfast_ttl, seed));
    }

    /// Also has leases held through etcd's API, and contends there for the lock of [`Self::hold_locks`].
    pub fn hold_leases_through_etcd(&mut self, seed: u64) {
        assert!(self.holders.is_some(), "the native holders judge the fenced writes");
        self.tenants = Some(Tenants::start(self.shared.clone(), seed));
    }

    /// Also appends, consumes a feed and works off a queue, from when the cluster can do so.
    pub fn use_building_blocks(&mut self, seed: u64) {
        self.blocks = Some(Blocks::start(self.shared.clone(), seed));
    }

    /// Also watches every workload through etcd's API.
    pub fn watch_through_etcd(&mut self) {
        self.etcd_watchers.spawn(etcd::watcher::watch(self.shared.clone()));
    }

    /// Demands that a dead holder's lock passes on in time. The cluster must be healthy.
    pub async fn check_handover(&self) -> Result<()> {
        holders::check_handover(&self.shared.clients.get(0)).await
    }

    /// What the lock holders and the building blocks met, once the traffic has finished.
    pub fn signs(&self) -> &Signs {
        &self.signs
    }

    /// The clock of the history.
    pub fn elapsed(&self) -> Duration {
        self.shared.began.elapsed()
    }

    /// How many outcomes were unknown until they were resolved.
    pub fn resolved(&self) -> u64 {
        self.shared.resolved.load(Relaxed)
    }

    /// Waits for this many more commits that write. Fails if a caller has met something wrong.
    pub async fn wait_for_writes(&mut self, count: u64) -> Result<()> {
        let goal = self.shared.writes.load(Relaxed) + count;
        wait_for("the cluster to make progress", async || {
            if let Some(ended) = self.callers.try_join_next() {
                return Ok(ended.unwrap_or_else(|panic| Err(anyhow!(panic))));
            }
            let missing = goal.saturating_sub(self.shared.writes.load(Relaxed));
            ensure!(missing == 0, "{missing} of {count} commits are missing");
            Ok(Ok(()))
        })
        .await
    }

    /// Waits until the history is rich enough for a verdict, with a margin for what the watches miss.
    pub async fn wait_for_evidence(&mut self) -> Result<()> {
        let workloads: Vec<_> =
            self.shared.workloads.iter().map(|&(workload, _)| workload).collect();
        let deadline = Instant::now() + PATIENCE;
        while !verdict::is_ample(&workloads, &self.shared.history.lock()) {
            ensure!(Instant::now() < deadline, "some kind of transaction does not commit");
            self.wait_for_writes(10).await?;
        }
        Ok(())
    }

    /// Lets each caller end its transaction, restores the last backup into the empty cluster `spare`, and reads all
    /// that each workload has left. Returns what the watches delivered.
    pub async fn finish(&mut self, spare: Option<Client>) -> Result<Vec<Watched>> {
        self.shared.stop.send_replace(true);
        while let Some(ended) = within_patience("the callers", self.callers.join_next()).await {
            ended??;
        }
        if let Some(blocks) = self.blocks.take() {
            self.signs.extend(blocks.finish().await?);
        }
        if let Some(tenants) = self.tenants.take() {
            self.signs.extend(tenants.finish().await?);
        }
        if let Some(holders) = self.holders.take() {
            self.signs.extend(holders.finish().await?);
        }
        while let Some(ended) = within_patience("the backups", self.backups.join_next()).await {
            let ((path, time), spare) =
                (ended??, spare.as_ref().context("there is no cluster to restore into")?);
            observers::restore(&self.shared, spare, path, time).await?;
        }
        let mut caller = Caller::last(self.shared.clone());
        for &(workload, _) in &self.shared.workloads {
            let last = Workload { transact: |caller| Box::pin(read_all(caller)), ..workload };
            let outcome = caller.run(last).await?;
            ensure!(outcome == Outcome::Read, "the last scan of {}: {outcome:?}", workload.name);
        }
        let db = self.shared.clients.get(0).with_timeout(PATIENCE);
        let end = (db.snapshot().await?.timestamp(), db.revision().await?);
        self.shared.end.get_or_init(|| end);
        let mut watched = Vec::new();
        while let Some(ended) = within_patience("the watchers", self.watchers.join_next()).await {
            watched.extend(ended??);
        }
        while let Some(ended) =
            within_patience("etcd's watchers", self.etcd_watchers.join_next()).await
        {
            let timeline = self.shared.timeline.lock();
            let parts: Vec<_> =
                ended??.into_iter().flat_map(|span| timeline.translate(span)).collect();
            ensure!(
                parts.iter().any(|part| !part.commits.is_empty()),
                "etcd's watches saw nothing"
            );
            watched.extend(parts);
        }
        Ok(watched)
    }

    /// The transactions that have ended, in that order.
    pub fn into_history(self) -> Vec<Record> {
        std::mem::take(&mut self.shared.history.lock())
    }
}

async fn call(mut caller: Caller) -> Result<()> {
    let shared = caller.shared.clone();
    while !*shared.stop.borrow() {
        shared.pace.lock().await.tick().await;
        let (workload, turns) =
            &shared.workloads[caller.rng.random_range(..shared.workloads.len())];
        caller.turn = turns.fetch_add(1, Relaxed);
        caller.run(*workload).await?;
    }
    Ok(())
}

async fn read_all(caller: &mut Caller) -> Result<()> {
    caller.begin(Isolation::Serializable).await?;
    caller.scan(Scan::all()).await.map(drop)
}
