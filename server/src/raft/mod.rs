//! The Raft group: turns proposals into one order of entries, which every replica applies.
//!
//! This is the only module that knows openraft. An entry is committed once a majority has synced it
//! to its WAL. The state is not synced on apply; the log is trimmed only up to its last checkpoint.

mod catch_up;
mod election;
mod inbound;
mod log;
mod machine;
mod membership;
mod network;
mod read_index;
mod recover;
mod repair;
mod retention;
mod rewrite;
mod state_dir;
#[cfg(test)]
mod tests;
mod trim;
mod types;
mod view;
mod vitals;

use std::{
    fmt,
    ops::Range,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    time::Duration,
};

use bytes::Bytes;
use neap_proto::{Error, Result};
use openraft::{
    Instant, RaftMetrics, SnapshotPolicy,
    async_runtime::WatchReceiver,
    errors::{ClientWriteError, RaftError},
    metrics::RaftServerMetrics,
    type_config::alias::WatchReceiverOf,
};
use parking_lot::Mutex;
use tokio::sync::{Semaphore, watch};
use tokio_util::sync::CancellationToken;

use self::{
    election::Elections,
    log::Log,
    machine::{Machine, Replica},
    network::Network,
    retention::Retention,
    types::{EncodedBatch, Types},
};
pub(crate) use self::{
    membership::Roster,
    recover::make_sole_member,
    repair::mark_damaged,
    types::Member,
    view::View,
    vitals::{Sickness, Vitals},
};
use crate::{
    Config, NodeId,
    host::blocking,
    mvcc::Store,
    pb,
    storage::{data_dir::DataDir, wal::Wal},
    transport::{CallError, Peers},
};

/// How often the view is made afresh even if openraft reports no change.
const VIEW_INTERVAL: Duration = Duration::from_millis(100);

pub(crate) struct Raft {
    pub vitals: Vitals,
    pub id: NodeId,
    core: openraft::Raft<Types, Machine>,
    log: Log,
    replica: Arc<Replica>,
    peers: Arc<Peers>,
    metrics: WatchReceiverOf<Types, RaftMetrics<Types>>,
    server_metrics: WatchReceiverOf<Types, RaftServerMetrics<Types>>,
    view: watch::Sender<Arc<View>>,
    /// Ends the snapshot that is being received.
    receiving: Mutex<CancellationToken>,
    election_timeout: Duration,
    elections: Arc<Elections>,
    leaders_seen: AtomicU64,
    /// The latest vote in a heartbeat.
    announced: Mutex<pb::Vote>,
    /// One for each heartbeat that openraft may leave unanswered. With none left it is given no more work.
    backlog: Arc<Semaphore>,
    retention: Arc<Retention>,
    /// The entry that a checkpoint must cover for the log to be trimmed enough.
    checkpoint_wanted: AtomicU64,
}

fn settings(config: &Config) -> Result<openraft::Config, openraft::ConfigError> {
    let election_ms = config.election_timeout.as_millis() as u64;
    let election_max_ms = election_ms + election_ms / 4;
    openraft::Config {
        heartbeat_interval: config.heartbeat.as_millis() as u64,
        election_timeout_min: election_ms - election_ms / 4,
        election_timeout_max: election_max_ms,
        enable_pre_vote: Some(true),
        // A leader sends entries before it has synced them. If it lost some in a power cut and resumed
        // its term, it would give their ids to other entries.
        enable_leader_restore: Some(false),
        // Else a leader that has lost its quorum keeps the followers it still reaches from voting.
        quorum_loss_probe_interval: Some(2 * election_max_ms),
        // `trim` decides both, by bytes.
        snapshot_policy: SnapshotPolicy::Never,
        max_in_snapshot_log_to_keep: u64::MAX,
        ..Default::default()
    }
    .validate()
}

impl Raft {
    /// Recovers the log and the state, and starts taking part.
    pub async fn start(
        config: &Config,
        dir: &mut DataDir,
        peers: Arc<Peers>,
    ) -> Result<Self, crate::Error> {
        let (wal_dir, segment_bytes) = (dir.wal(), config.segment_bytes());
        let mut log = Log::new(blocking(move || Wal::open(&wal_dir, segment_bytes)).await?);
        inbound::log_vote("recovered the vote", log.vote()?.map(Into::into).unwrap_or_default());
        let (state_dir, state) = repair::open_state(config, dir, &mut log, &peers).await?;
        let replica = Replica::new(state_dir, state)?;

        let settings = Arc::new(settings(config).map_err(crate::Error::fault)?);
        let vitals = Vitals::new(log.wal.clone(), replica.clone(), config.election_timeout);
        let view = watch::Sender::new(Arc::default());
        let elections = Arc::new(Elections::new(
            config.id,
            peers.clone(),
            view.subscribe(),
            vitals.clone(),
            config.election_timeout,
        ));
        log.elections = Some(elections.clone());
        let retention = Arc::<Retention>::default();
        let network = Network {
            peers: peers.clone(),
            log: log.clone(),
            elections: elections.clone(),
            retention: retention.clone(),
            core: Arc::default(),
        };
        let started = network.core.clone();
        let core = openraft::Raft::new(
            config.id,
            settings,
            network,
            log.clone(),
            Machine(replica.clone()),
        )
        .await
        .map_err(crate::Error::fault)?;
        started.get_or_init(|| core.clone());
        let server_metrics = core.server_metrics();
        view.send_replace(Arc::new(View::of(&server_metrics.borrow_watched())));
        let backlog = inbound::BACKLOG_TIME.div_duration_f64(config.heartbeat).max(8.0);
        Ok(Self {
            vitals,
            id: config.id,
            metrics: core.metrics(),
            server_metrics,
            core,
            log,
            replica,
            peers,
            view,
            receiving: Mutex::default(),
            election_timeout: config.election_timeout,
            elections,
            leaders_seen: 0.into(),
            announced: Mutex::default(),
            backlog: Arc::new(Semaphore::new(backlog as usize)),
            retention,
            checkpoint_wanted: 0.into(),
        })
    }

    /// Does the group's background work until Raft fails, and returns why it did. No log is kept for a member
    /// that `is_stalled`.
    pub async fn run(
        &self,
        log_retain_bytes: u64,
        is_stalled: impl Fn(NodeId) -> bool,
    ) -> crate::Error {
        let follow = async {
            let mut metrics = self.core.server_metrics();
            loop {
                let before = self.view();
                let view = self.view_from(&metrics.borrow_watched(), &before);
                if let Some(leader) =
                    view.leader.filter(|_| (view.leader, view.term) != (before.leader, before.term))
                {
                    self.leaders_seen.fetch_add(1, Relaxed);
                    tracing::info!(%leader, term = view.term, "new leader");
                }
                if view != *before {
                    self.view.send_replace(Arc::new(view));
                }
                if let Ok(Err(_)) = tokio::time::timeout(VIEW_INTERVAL, metrics.changed()).await {
                    break;
                }
            }
        };
        let remember = async {
            let mut views = self.watch_view();
            loop {
                let view = views.borrow_and_update().clone();
                repair::remember_members(self.replica.dir.path().into(), &view).await;
                views.changed().await.expect("the sender is part of `self`");
            }
        };
        tokio::select! {
            () = follow => {}
            () = remember => {}
            () = self.trim_log(log_retain_bytes, is_stalled) => {}
            abandoned = self.await_copy() => return abandoned,
        }
        let state = self.metrics.borrow_watched().running_state.clone();
        crate::Error::fault(
            state.err().map_or("replication stopped".into(), |fatal| fatal.to_string()),
        )
    }

    fn view_from(&self, metrics: &RaftServerMetrics<Types>, before: &View) -> View {
        let mut view = View::of(metrics);
        if self.vitals.sickness().is_some() || before.term > view.term {
            let known = [self.vote().unwrap_or_default(), *self.announced.lock()];
            let later = |vote: &pb::Vote| vote.rank() > pb::Vote::from(metrics.vote).rank();
            if let Some(vote) = known.into_iter().filter(later).max_by_key(pb::Vote::rank) {
                view.overtake(self.id, vote);
            }
        }
        view
    }

    /// Stops, and leaves a checkpoint so that the next start has nothing to replay.
    pub async fn shut_down(&self) -> Result<(), crate::Error> {
        self.core.shutdown().await.map_err(crate::Error::fault)?;
        let (wal, store) = (self.log.wal.clone(), self.store());
        let close = move || {
            wal.close();
            store.checkpoint()
        };
        Ok(blocking(close).await?)
    }

    pub fn store(&self) -> Arc<Store> {
        self.replica.store()
    }

    /// The disk space that the state's files take.
    pub async fn state_disk_bytes(&self) -> u64 {
        let dir = self.replica.dir.clone();
        blocking(move || crate::host::disk().used_bytes(dir.path())).await
    }

    /// See [`Replica::rewrite`].
    pub async fn rewrite_state(&self, max_bytes: u64) -> std::io::Result<bool> {
        let replica = self.replica.clone();
        blocking(move || replica.rewrite(max_bytes)).await
    }

    pub fn view(&self) -> Arc<View> {
        self.view.borrow().clone()
    }

    pub fn watch_view(&self) -> watch::Receiver<Arc<View>> {
        self.view.subscribe()
    }

    /// How many new leaders this node has seen since it started.
    pub fn elections(&self) -> u64 {
        self.leaders_seen.load(Relaxed)
    }

    pub fn wal_syncs(&self) -> &crate::histogram::Histogram {
        self.log.wal.syncs()
    }

    /// On the leader, how many entries of its log each member lacks.
    pub fn lags(&self) -> Vec<(NodeId, u64)> {
        let metrics = self.metrics.borrow_watched();
        let lag = |matched: Option<u64>| {
            metrics.last_log_index.unwrap_or(0).saturating_sub(matched.unwrap_or(0))
        };
        metrics
            .replication
            .iter()
            .flatten()
            .map(|(id, matched)| (*id, lag(matched.map(|id| id.index))))
            .collect()
    }

    /// Says how many more bytes the disk can take, which bounds what is kept for slow replicas.
    pub fn set_disk_room(&self, bytes: u64) {
        self.retention.set_room(bytes);
    }

    /// Whether a second state is on the disk: a copy that is arriving, or the one that a copy has replaced.
    pub fn is_taking_copy(&self) -> bool {
        self.replica.is_taking_copy()
    }

    pub fn log_bytes(&self) -> u64 {
        self.log.wal.bytes()
    }

    pub fn log_indexes(&self) -> Range<u64> {
        self.log.wal.indexes()
    }

    pub fn applied_index(&self) -> Option<u64> {
        self.replica.position.borrow().applied.map(|id| id.index)
    }

    pub fn has_applied_term(&self, term: u64) -> bool {
        self.replica.position.borrow().applied.is_some_and(|id| id.term >= term)
    }

    /// Waits until `done` holds, trying it now and after each apply.
    pub async fn wait_until(&self, done: impl Fn(&Self) -> bool) {
        let mut applies = self.replica.position.subscribe();
        while !done(self) {
            applies.changed().await.expect("the sender is part of `self`");
        }
    }

    /// Succeeds if this node leads and has heard from a quorum lately. It guarantees nothing, but
    /// refusing early turns what would be unknown outcomes into plain failures.
    pub fn check_leading(&self) -> Result<()> {
        let metrics = self.metrics.borrow_watched();
        if !metrics.state.is_leader() {
            return Err(self.not_leader());
        }
        let alone = metrics.membership_config.voter_ids().eq([self.id]);
        let heard =
            metrics.last_quorum_acked.is_some_and(|at| at.elapsed() < 2 * self.election_timeout);
        if alone || heard { Ok(()) } else { Err(self.no_quorum()) }
    }

    /// Appends an encoded [`pb::Batch`], on the leader, and returns its outcomes once it is applied.
    pub async fn propose(&self, batch: Bytes) -> Result<Vec<pb::Outcome>, CallError> {
        match self.core.client_write(EncodedBatch(batch)).await {
            Ok(response) => Ok(response.data),
            // The one error which means that the entry was never appended.
            Err(RaftError::APIError(ClientWriteError::ForwardToLeader(_))) => {
                Err(CallError::Failed(self.not_leader()))
            }
            Err(_) => Err(CallError::Lost(self.id)),
        }
    }

    fn not_leader(&self) -> Error {
        Error::unavailable(format!("node {} is not the leader", self.id))
    }

    fn no_quorum(&self) -> Error {
        Error::unavailable(format!(
            "the leader, node {}, cannot reach a majority of the nodes",
            self.id
        ))
    }
}

fn stopped(cause: impl fmt::Display) -> Error {
    Error::unavailable(format!("the node is stopping: {cause}"))
}
