//! Keeps callers running the workloads at a set rate, and gathers their history.

mod caller;
mod routes;
mod value;

use std::{
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    time::{Duration, Instant},
};

use anyhow::{Result, anyhow, ensure};
use neap_client::Isolation;
use parking_lot::Mutex;
use rand::{Rng, SeedableRng, rngs::StdRng};
use tokio::{
    sync::watch,
    task::JoinSet,
    time::{Interval, MissedTickBehavior},
};

pub(super) use self::{caller::Caller, routes::Routes};
use super::{
    Workload,
    history::{Outcome, Record, Scan},
};
use crate::{wait_for, within_patience};

/// Enough that some are still running while most wait on a broken node.
pub(super) const CALLERS: usize = 30;

/// Dropping it stops the callers where they are.
pub(super) struct Traffic {
    shared: Arc<Shared>,
    callers: JoinSet<Result<()>>,
}

struct Shared {
    /// Each with the number of its transactions so far.
    workloads: Vec<(Workload, AtomicU64)>,
    routes: Arc<Routes>,
    pace: tokio::sync::Mutex<Interval>,
    began: Instant,
    history: Mutex<Vec<Record>>,
    writes: AtomicU64,
    resolved: AtomicU64,
    stop: watch::Sender<bool>,
}

impl Traffic {
    /// `rate` is how many transactions to begin each second, at most.
    pub fn start(workloads: &[Workload], routes: Arc<Routes>, rate: u32, seed: u64) -> Self {
        let mut pace = tokio::time::interval(Duration::from_secs(1) / rate);
        pace.set_missed_tick_behavior(MissedTickBehavior::Skip);
        let shared = Arc::new(Shared {
            workloads: workloads.iter().map(|&workload| (workload, 0.into())).collect(),
            routes,
            pace: pace.into(),
            began: Instant::now(),
            history: Mutex::default(),
            writes: 0.into(),
            resolved: 0.into(),
            stop: watch::Sender::new(false),
        });
        let mut seeds = StdRng::seed_from_u64(seed);
        let callers = (0..CALLERS).map(|id| call(Caller::new(id, seeds.random(), shared.clone())));
        Self { callers: callers.collect(), shared }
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

    /// Lets each caller end its transaction, and then reads all that each workload has left.
    pub async fn finish(&mut self) -> Result<()> {
        self.shared.stop.send_replace(true);
        while let Some(ended) = within_patience("the callers", self.callers.join_next()).await {
            ended??;
        }
        let mut caller = Caller::last(self.shared.clone());
        for &(workload, _) in &self.shared.workloads {
            let last = Workload { transact: |caller| Box::pin(read_all(caller)), ..workload };
            let outcome = caller.run(last).await?;
            ensure!(outcome == Outcome::Read, "the last scan of {}: {outcome:?}", workload.name);
        }
        Ok(())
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
