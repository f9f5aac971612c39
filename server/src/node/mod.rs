//! A running member of a cluster: takes any call, and does it here or passes it to the node that can.

mod commit;
mod expiry;
pub(crate) mod formation;
mod gossip;
mod holds;
mod members;
mod peer_calls;
mod pins;
mod proposer;
mod read;
mod restore;
mod scan;
mod space;
mod status;
mod token;
mod txn;
mod txn_route;
mod verify;
mod watch;
mod watchers;
mod watermark;

use std::{sync::Arc, time::Duration};

use neap_proto::{Error, Result, Timestamp, limits};
use tokio::{
    sync::Semaphore,
    task::JoinSet,
    time::{Instant, sleep},
};

pub(crate) use self::commit::Resolution;
use self::{
    gossip::Reports, holds::Holds, pins::Pins, proposer::Proposer, read::Barrier, space::Space,
    txn::Txns, watchers::Watchers,
};
use crate::{
    Config, EngineKind, NodeId,
    budget::Budget,
    clock::Clock,
    data_dir::DataDir,
    raft::{Member, Raft},
    transport::{Peer, Peers},
};

/// How long to wait before trying again when there is no leader to be had.
const RETRY_DELAY: Duration = Duration::from_millis(10);
/// How many reads may wait for the engine at once.
const ENGINE_READERS: usize = 16;

pub(crate) struct Node {
    pub id: NodeId,
    pub cluster_id: String,
    pub raft: Raft,
    config: Config,
    engine: EngineKind,
    peers: Arc<Peers>,
    clock: Clock,
    proposer: Proposer,
    barrier: Barrier,
    holds: Arc<Holds>,
    pins: Pins,
    reports: Reports,
    space: Space,
    txns: Txns,
    watchers: Arc<Watchers>,
    engine_readers: Arc<Semaphore>,
    open_scans: Arc<Budget>,
    unread_scan_bytes: Arc<Budget>,
}

/// Where the leader is.
enum Leader {
    Here,
    At(Arc<Peer>),
}

impl Node {
    /// Starts a node whose directory belongs to a cluster. It serves once [`Node::run`] runs.
    pub async fn start(config: Config, dir: &DataDir) -> Result<Arc<Self>, crate::Error> {
        let identity = &dir.identity;
        let cluster_id = identity.cluster_id.clone().expect("the node has joined a cluster");
        let header =
            cluster_id.parse().map_err(|_| crate::Error::fault("the cluster id is not valid"))?;
        let peers = Arc::new(Peers::new(config.id, header, config.peers.clone()));
        let raft = Raft::start(&config, dir, peers.clone()).await?;
        let restarted = raft.applied_index().is_some();
        if !identity.founders.is_empty() {
            let founders = identity.founders.iter().cloned();
            let members =
                founders.map(|f| (f.id, Member { address: f.address, instance: f.instance }));
            raft.found(members.collect()).await?;
        }
        if let (Some(flag), Some(set)) = (config.history, raft.store().history_setting())
            && flag != set
        {
            let set = neap_proto::text::print_duration(set);
            tracing::warn!(
                "--history applies to a new cluster; this one keeps {set}. Change it with `neap config`"
            );
        }
        Ok(Arc::new(Self {
            id: config.id,
            cluster_id,
            raft,
            engine: identity.engine,
            peers,
            clock: Clock::new(config.id),
            proposer: Proposer::new(),
            barrier: Barrier::default(),
            holds: Arc::new(Holds::new(restarted)),
            pins: Pins::default(),
            reports: Reports::new(),
            space: Space::measure(&config)?,
            txns: Txns::new(),
            watchers: Arc::new(Watchers::new()),
            engine_readers: Arc::new(Semaphore::new(ENGINE_READERS)),
            open_scans: Budget::new("open scans", limits::OPEN_SCANS),
            unread_scan_bytes: Budget::new("bytes of unread scans", limits::UNREAD_SCAN_BYTES),
            config,
        }))
    }

    /// Does the node's background work until something fails that the node cannot go on without.
    pub async fn run(self: Arc<Self>) -> crate::Error {
        let mut tasks = JoinSet::new();
        let node = self.clone();
        tasks.spawn(async move { node.raft.run(node.config.log_retain_bytes).await });
        tasks.spawn(self.clone().run_proposer());
        tasks.spawn(self.clone().run_barrier());
        tasks.spawn(self.clone().run_gossip());
        tasks.spawn(self.clone().run_ticks());
        tasks.spawn(self.clone().run_collection());
        tasks.spawn(self.clone().run_space_checks());
        tasks.spawn(self.clone().run_rewrites());
        tasks.spawn(self.clone().run_expiry());
        tasks.spawn(self.clone().run_watchers());
        tasks.spawn(self.run_timeouts());
        tasks.join_next().await.expect("tasks were spawned").unwrap_or_else(crate::Error::fault)
    }

    /// Ends the transactions and pins whose time is up.
    async fn run_timeouts(self: Arc<Self>) -> crate::Error {
        loop {
            sleep(Duration::from_millis(250)).await;
            self.expire_txns();
            self.pins.expire();
        }
    }

    fn peer(&self, id: NodeId) -> Result<Arc<Peer>> {
        match self.raft.view().members.get(&id) {
            Some(member) => Ok(self.peers.get(id, &member.address)),
            None => Err(Error::unavailable(format!("node {id} is not known to be a member"))),
        }
    }

    fn leader(&self) -> Result<Leader> {
        match self.raft.view().leader {
            Some(leader) if leader == self.id => Ok(Leader::Here),
            Some(leader) => self.peer(leader).map(Leader::At),
            None => Err(Error::unavailable(
                "the cluster has no leader; a majority of its nodes must be up",
            )),
        }
    }

    /// Runs `call` unless the leader changes first: the old one may never answer.
    async fn under_this_leader<T>(&self, call: impl Future<Output = T>) -> Option<T> {
        let mut view = self.raft.watch_view();
        let leader = view.borrow().leader;
        tokio::select! {
            biased;
            result = call => Some(result),
            _ = view.wait_for(|view| view.leader.is_some() && view.leader != leader) => None,
        }
    }

    /// Cluster time, unless too few of the voters have been heard from.
    fn cluster_time(&self) -> Option<Timestamp> {
        self.clock.cluster_time(&self.raft.view().voters)
    }

    /// The best this node can say of the time that the next commit will have.
    fn now(&self) -> Timestamp {
        self.cluster_time().unwrap_or_default().max(self.raft.store().applied())
    }
}

/// Tries `attempt` until it gives anything but *unavailable*, or time is up.
async fn retry<T, F>(deadline: Instant, attempt: impl Fn() -> F) -> Result<T>
where
    F: Future<Output = Result<T>>,
{
    let mut last = Error::unavailable("the cluster did not answer in time");
    loop {
        match tokio::time::timeout_at(deadline, attempt()).await {
            Ok(Err(error)) if error.kind() == neap_proto::ErrorKind::Unavailable => last = error,
            Ok(result) => return result,
            Err(_) => return Err(last),
        }
        if Instant::now() + RETRY_DELAY >= deadline {
            return Err(last);
        }
        sleep(RETRY_DELAY).await;
    }
}

fn time_left(deadline: Instant) -> Duration {
    deadline.saturating_duration_since(Instant::now())
}
