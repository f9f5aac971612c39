//! The Raft group: turns proposals into one order of entries, which every replica applies.
//!
//! This is the only module that knows openraft. An entry is committed once a majority has synced it
//! to its WAL. The state is not synced on apply; the log is trimmed only up to its last checkpoint.
//!
//! Only the peer port and the code that changes members or leader hold [`Raft`] itself. The rest get handles:
//! [`Consensus`] to propose and to get a read index, [`Cluster`] to see who leads, and [`Vitals`].

mod consensus;
mod copies;
mod election;
mod inbound;
mod log;
mod machine;
mod membership;
mod network;
mod recover;
#[cfg(test)]
mod tests;
mod trim;
mod types;
mod view;
mod vitals;

use std::{fmt, sync::Arc, time::Duration};

use neap_proto::Error;
use openraft::{
    SnapshotPolicy, async_runtime::WatchReceiver, metrics::RaftServerMetrics,
    storage::RaftLogStorage,
};
use parking_lot::Mutex;
use tokio::sync::Semaphore;

pub(crate) use self::{
    consensus::Consensus,
    membership::Roster,
    recover::make_sole_member,
    types::Member,
    view::{Cluster, View},
    vitals::{Sickness, Vitals},
};
use self::{
    copies::Receiving, election::Elections, log::Log, machine::Machine, network::Network,
    types::Types,
};
use crate::{
    Config, NodeId,
    host::blocking,
    pb,
    replica::Replica,
    storage::{data_dir::DataDir, wal::Wal},
    transport::Peers,
};

/// How often the view is made afresh even if openraft reports no change.
const VIEW_INTERVAL: Duration = Duration::from_millis(100);

pub(crate) struct Raft {
    pub cluster: Arc<Cluster>,
    pub consensus: Arc<Consensus>,
    pub vitals: Arc<Vitals>,
    id: NodeId,
    core: openraft::Raft<Types, Machine>,
    log: Log,
    replica: Arc<Replica>,
    peers: Arc<Peers>,
    receiving: Mutex<Receiving>,
    elections: Arc<Elections>,
    /// The latest vote in a heartbeat.
    announced: Mutex<pb::Vote>,
    /// One for each heartbeat that openraft may leave unanswered. With none left it is given no more work.
    backlog: Arc<Semaphore>,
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
    ) -> Result<(Arc<Self>, Arc<Replica>), crate::Error> {
        let (wal_dir, segment_bytes) = (dir.wal(), config.segment_bytes());
        let mut log = Log::new(blocking(move || Wal::open(&wal_dir, segment_bytes)).await?);
        inbound::log_vote("recovered the vote", log.vote()?.map(Into::into).unwrap_or_default());
        let purged = log.get_log_state().await?.last_purged_log_id;
        let replica = Replica::open(config, dir, purged.map(Into::into), &peers).await?;
        if let Some(applied) = replica.position().applied {
            log.continue_from(applied.into()).await?;
        }

        let settings = Arc::new(settings(config).map_err(crate::Error::fault)?);
        let vitals =
            Arc::new(Vitals::new(log.wal.clone(), replica.clone(), config.election_timeout));
        let cluster = Arc::new(Cluster::new(config.id));
        let elections = Arc::new(Elections::new(
            peers.clone(),
            cluster.clone(),
            vitals.clone(),
            config.election_timeout,
        ));
        (log.elections, log.replica) = (Some(elections.clone()), Some(replica.clone()));
        let network = Network {
            peers: peers.clone(),
            log: log.clone(),
            elections: elections.clone(),
            replica: replica.clone(),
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
        cluster.resume(View::of(&core.server_metrics().borrow_watched()));
        let backlog = inbound::BACKLOG_TIME.div_duration_f64(config.heartbeat).max(8.0);
        let raft = Self {
            cluster,
            consensus: Arc::new(Consensus::new(config, core.clone(), log.clone(), peers.clone())),
            peers,
            vitals,
            id: config.id,
            core,
            log,
            replica: replica.clone(),
            receiving: Mutex::default(),
            elections,
            announced: Mutex::default(),
            backlog: Arc::new(Semaphore::new(backlog as usize)),
        };
        Ok((Arc::new(raft), replica))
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
                let view = self.view_from(&metrics.borrow_watched());
                self.cluster.publish(view);
                if let Ok(Err(_)) = tokio::time::timeout(VIEW_INTERVAL, metrics.changed()).await {
                    break;
                }
            }
        };
        let remember = async {
            let mut views = self.cluster.watch_view();
            loop {
                let view = views.borrow_and_update().clone();
                let addresses = view.members.iter().map(|(id, member)| (*id, &*member.address));
                self.replica.remember_members(addresses.collect()).await;
                views.changed().await.expect("the sender is part of `self`");
            }
        };
        tokio::select! {
            () = follow => {}
            () = remember => {}
            () = self.trim_log(log_retain_bytes, is_stalled) => {}
            abandoned = self.replica.await_copy() => return abandoned,
        }
        let state = self.consensus.metrics.borrow_watched().running_state.clone();
        crate::Error::fault(
            state.err().map_or("replication stopped".into(), |fatal| fatal.to_string()),
        )
    }

    fn view_from(&self, metrics: &RaftServerMetrics<Types>) -> View {
        let mut view = View::of(metrics);
        if self.vitals.sickness().is_some() || self.cluster.view().term > view.term {
            let known = [self.consensus.vote().unwrap_or_default(), *self.announced.lock()];
            let later = |vote: &pb::Vote| vote.rank() > pb::Vote::from(metrics.vote).rank();
            if let Some(vote) = known.into_iter().filter(later).max_by_key(pb::Vote::rank) {
                view.overtake(self.id, vote);
            }
        }
        view
    }

    /// Stops, and closes the log and the state.
    pub async fn shut_down(&self) -> Result<(), crate::Error> {
        self.stop_receiving();
        self.core.shutdown().await.map_err(crate::Error::fault)?;
        let (wal, replica) = (self.log.wal.clone(), self.replica.clone());
        let close = move || {
            wal.close();
            replica.close()
        };
        Ok(blocking(close).await?)
    }
}

fn stopped(cause: impl fmt::Display) -> Error {
    Error::unavailable(format!("the node is stopping: {cause}"))
}
