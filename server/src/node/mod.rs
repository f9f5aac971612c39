//! A running member of a cluster: takes any call, and does it here or passes it to the node that can.

mod access;
mod activity;
mod addresses;
mod commit;
mod divergence;
mod expiry;
pub(crate) mod formation;
mod gossip;
mod health;
mod holders;
mod holds;
mod maintenance;
mod members;
mod metrics;
mod overview;
mod peer_calls;
mod pins;
mod proposer;
mod read;
mod restore;
mod scan;
mod space;
mod status;
mod token;
mod tokens;
mod txn;
mod txn_route;
mod upgrade;
mod verify;
mod watch;
mod watchers;
mod watermark;

use std::{
    sync::{Arc, atomic::AtomicU64},
    time::Duration,
};

use neap_proto::{Error, Result, Timestamp, limits};
use tokio::{
    sync::Semaphore,
    task::JoinSet,
    time::{Instant, sleep},
};

use self::{
    access::Gate, activity::Activity, gossip::Reports, health::Health, holds::Holds, pins::Pins,
    proposer::Proposer, read::Barrier, space::Space, txn::Txns, watchers::Watchers,
};
pub(crate) use self::{
    access::{Access, Caller},
    activity::Method,
    commit::{Resolution, is_plain_commit},
    token::Token,
};
use crate::{
    Config, EngineKind, NodeId,
    budget::Budget,
    clock::Clock,
    credentials::Credentials,
    pb::call,
    raft::{Member, Raft},
    storage::data_dir::DataDir,
    transport::{Peer, Peers, expect_reply},
};

/// How long to wait before trying again when there is no leader to be had.
const RETRY_DELAY: Duration = Duration::from_millis(10);
/// How many reads may wait for the engine at once.
const ENGINE_READERS: usize = 16;

pub(crate) struct Node {
    pub id: NodeId,
    pub cluster_id: String,
    pub raft: Raft,
    gate: Gate,
    credentials: Arc<Credentials>,
    health: Health,
    activity: Activity,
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
    /// How many times the scrub has read the whole state.
    scrubs: AtomicU64,
}

/// Where the leader is.
enum Leader {
    Here,
    At(Arc<Peer>),
}

impl Node {
    /// Starts a node whose directory belongs to a cluster. It serves once [`Node::run`] runs.
    pub async fn start(
        config: Config,
        dir: &mut DataDir,
        credentials: Arc<Credentials>,
    ) -> Result<Arc<Self>, crate::Error> {
        let identity = dir.identity.clone();
        let cluster_id = identity.cluster_id.clone().expect("the node has joined a cluster");
        let header =
            cluster_id.parse().map_err(|_| crate::Error::fault("the cluster id is not valid"))?;
        let peers =
            Arc::new(Peers::new(config.id, header, config.peers.clone(), credentials.clone()));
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
            gate: Gate::default(),
            credentials,
            health: Health::default(),
            activity: Activity::default(),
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
            scrubs: 0.into(),
            config,
        }))
    }

    /// Does the node's background work until something fails that the node cannot go on without.
    pub async fn run(self: Arc<Self>) -> crate::Error {
        let mut tasks = JoinSet::new();
        let node = self.clone();
        tasks.spawn(async move {
            node.raft.run(node.config.log_retain_bytes, |id| node.is_stalled(id)).await
        });
        tasks.spawn(self.clone().run_health_checks());
        tasks.spawn(self.clone().run_resignation());
        tasks.spawn(self.clone().run_proposer());
        tasks.spawn(self.clone().run_barrier());
        tasks.spawn(self.clone().run_gossip());
        tasks.spawn(self.clone().run_ticks());
        tasks.spawn(self.clone().run_checkpoints());
        tasks.spawn(self.clone().run_collection());
        tasks.spawn(self.clone().run_scrub());
        tasks.spawn(self.clone().run_space_checks());
        tasks.spawn(self.clone().run_rewrites());
        tasks.spawn(self.clone().run_expiry());
        tasks.spawn(self.clone().run_watchers());
        tasks.spawn(self.clone().run_sampling());
        tasks.spawn(self.run_timeouts());
        tasks.join_next().await.expect("tasks were spawned").unwrap_or_else(crate::Error::fault)
    }

    /// Ends the transactions and pins whose time is up, and what revoked tokens have open.
    async fn run_timeouts(self: Arc<Self>) -> crate::Error {
        loop {
            sleep(Duration::from_millis(250)).await;
            self.refresh_access();
            self.peer_address(self.id).inspect(|own| self.credentials.note_address(own));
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

    /// Gets a number from the leader: by `here` if that is this node, and otherwise by making `call`.
    async fn ask_leader<F: Future<Output = Result<u64>>>(
        &self,
        call: call::Kind,
        here: impl Fn() -> F,
        deadline: Instant,
    ) -> Result<u64> {
        let attempt = || async {
            let ask = async {
                match self.leader()? {
                    Leader::Here => here().await,
                    Leader::At(leader) => Ok(expect_reply!(
                        leader.data.call(call.clone(), time_left(deadline)).await,
                        Number
                    )?),
                }
            };
            self.under_this_leader(ask)
                .await
                .unwrap_or_else(|| Err(Error::unavailable("the leader has changed")))
        };
        retry(deadline, attempt).await
    }

    /// The median of the voters' clocks, unless too few of them have been heard from.
    fn median_clock(&self) -> Option<Timestamp> {
        self.clock.median(&self.raft.view().voters)
    }

    fn slewed_clock(&self) -> Timestamp {
        self.clock.slewed(
            self.raft.view().term,
            self.raft.store().applied(),
            std::time::Instant::now(),
        )
    }

    /// Cluster time, on the same condition. It is never behind what has been applied.
    fn cluster_time(&self) -> Option<Timestamp> {
        Some(self.median_clock()?.max(self.slewed_clock()))
    }

    /// The best this node can say of the time that the next commit will have.
    fn now(&self) -> Timestamp {
        self.cluster_time().unwrap_or_else(|| self.raft.store().applied())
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
