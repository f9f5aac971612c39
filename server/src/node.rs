//! A running member of a cluster: builds its parts, each from those before it, and starts their tasks.

use std::{sync::Arc, time::Duration};

use futures::{FutureExt, future::BoxFuture};
use tokio::time::sleep;

use crate::{
    Config, NodeId,
    admin::{
        Activity, ClusterStatus, Metrics, OpenTransactions, Overview, OwnStatus, Readiness,
        Restorer, Verifier,
    },
    auth::{AccessTokens, Authenticator},
    caller::Accounts,
    cluster::{
        Addresses, ClusterTime, DiskUsage, Gossip, Health, Leadership, Members, ProtocolSwitch,
        Reports, Router, Space,
    },
    credentials::Credentials,
    feeds::Feeds,
    gc::{Collector, HistorySetting, Rewriter, Scrubber, Watermark, write_checkpoints},
    kv::{Commits, Expiry, Proposer, ReadBarrier, StoreReader, TurnQueues, Turns},
    lease::{LeaseKeeper, Leases},
    raft::{Cluster, Consensus, Member, Raft, Vitals},
    replica::Replica,
    snapshots::{OpenSnapshots, Pins},
    storage::data_dir::DataDir,
    transport::Peers,
    txn::{Transactions, TxnRouter},
    watches::Watches,
};

const TIMEOUT_CHECK_INTERVAL: Duration = Duration::from_millis(250);

/// The parts that calls are answered by. Only the [API](crate::api) reaches them.
#[derive(derive_new::new)]
#[allow(clippy::too_many_arguments)]
pub(crate) struct Node {
    pub id: NodeId,
    pub config: Arc<Config>,
    pub replica: Arc<Replica>,
    pub cluster: Arc<Cluster>,
    pub consensus: Arc<Consensus>,
    pub vitals: Arc<Vitals>,
    pub raft: Arc<Raft>,
    pub router: Arc<Router>,
    pub health: Arc<Health>,
    pub addresses: Arc<Addresses>,
    pub gossip: Arc<Gossip>,
    pub protocol_switch: Arc<ProtocolSwitch>,
    pub leadership: Arc<Leadership>,
    pub members: Arc<Members>,
    pub proposer: Arc<Proposer>,
    pub barrier: Arc<ReadBarrier>,
    pub reader: Arc<StoreReader>,
    pub time: Arc<ClusterTime>,
    pub turns: Arc<Turns>,
    pub commits: Arc<Commits>,
    pub lease_keeper: Arc<LeaseKeeper>,
    pub leases: Arc<Leases>,
    pub feeds: Arc<Feeds>,
    pub authenticator: Arc<Authenticator>,
    pub tokens: Arc<AccessTokens>,
    pub pins: Arc<Pins>,
    pub transactions: Arc<Transactions>,
    pub txn_router: Arc<TxnRouter>,
    pub snapshots: Arc<OpenSnapshots>,
    pub watches: Arc<Watches>,
    pub history: Arc<HistorySetting>,
    pub watermark: Arc<Watermark>,
    pub collector: Arc<Collector>,
    pub rewriter: Arc<Rewriter>,
    pub activity: Arc<Activity>,
    pub node_status: Arc<OwnStatus>,
    pub readiness: Arc<Readiness>,
    pub status: Arc<ClusterStatus>,
    pub open_transactions: Arc<OpenTransactions>,
    pub verifier: Arc<Verifier>,
    pub restorer: Arc<Restorer>,
    pub metrics: Arc<Metrics>,
    pub overview: Arc<Overview>,
}

/// A task that ends only if something fails that the node cannot go on without.
pub(crate) type Task = BoxFuture<'static, crate::Error>;

/// Makes a part from clones of what it uses.
macro_rules! part {
    ($part:ident: $($used:expr),*) => {
        Arc::new($part::new($($used.clone()),*))
    };
}

impl Node {
    /// Starts a node whose directory belongs to a cluster. It serves once its tasks run.
    pub async fn start(
        mut config: Config,
        dir: &mut DataDir,
        credentials: Arc<Credentials>,
        accounts: &Arc<Accounts>,
    ) -> Result<(Arc<Self>, Vec<Task>), crate::Error> {
        let identity = dir.identity.clone();
        config.engine = Some(identity.engine);
        let config = Arc::new(config);
        let cluster_id = identity.cluster_id.expect("the node has joined a cluster");
        let cluster_id =
            cluster_id.parse().map_err(|_| crate::Error::fault("the cluster id is not valid"))?;
        let peers =
            Arc::new(Peers::new(config.id, cluster_id, config.peers.clone(), credentials.clone()));
        let (raft, replica) = Raft::start(&config, dir, peers.clone()).await?;
        let (cluster, consensus, vitals) =
            (raft.cluster.clone(), raft.consensus.clone(), raft.vitals.clone());
        let restarted = replica.applied_index().is_some();
        if !identity.founders.is_empty() {
            let founders = identity.founders.into_iter();
            let members =
                founders.map(|f| (f.id, Member { address: f.address, instance: f.instance }));
            raft.bootstrap(members.collect()).await?;
        }

        let router = part!(Router: cluster.id, cluster.watch_view(), peers);
        let time = ClusterTime::new(&cluster, &replica);
        let reports = Arc::new(Reports::default());
        let health = part!(Health: cluster, vitals, replica, router, reports);
        let addresses = part!(Addresses: cluster, config, peers);
        let disk_usage = Arc::new(DiskUsage::measure(&config)?);
        let space = part!(Space: cluster, replica, reports, health, disk_usage, config.data_dir);
        let snapshots = part!(OpenSnapshots: restarted);
        let open = snapshots.clone();
        let floor = Box::new(move |applied, is_behind| open.floor(applied, is_behind));
        let gossip = part!(Gossip: cluster, consensus, vitals, replica, router, time, reports,
            health, space, addresses, floor);
        let protocol_switch = part!(ProtocolSwitch: cluster, consensus, replica, reports);
        let leadership = part!(Leadership: raft, health, gossip);
        let members =
            part!(Members: raft, replica, router, reports, health, addresses, gossip, leadership);

        let turn_queues = Arc::new(TurnQueues::default());
        let proposer = part!(Proposer: consensus, router, time, protocol_switch, turn_queues);
        let round_timeout = 2 * config.election_timeout;
        let barrier =
            part!(ReadBarrier: consensus, replica, router, time, health, proposer, round_timeout);
        let reader = part!(StoreReader: replica);
        let turns = part!(Turns: consensus, replica, router, barrier, reader, turn_queues);
        let commits =
            part!(Commits: time, health, space, protocol_switch, proposer, barrier, reader, turns);
        let lease_keeper =
            part!(LeaseKeeper: cluster, consensus, replica, proposer, barrier, reader);
        let leases = part!(Leases: router, barrier, commits, lease_keeper);
        let feeds = part!(Feeds: replica, protocol_switch, barrier, reader, commits);
        let expiry = part!(Expiry: cluster, replica, time, proposer);
        let authenticator = part!(Authenticator: replica, credentials, barrier);
        let tokens = part!(AccessTokens: replica, credentials, barrier, commits);
        let pins = part!(Pins: snapshots, gossip, config.txn_lifetime);
        let transactions = part!(Transactions: cluster, replica, config, time, snapshots, gossip,
            barrier, reader, turns, commits, authenticator);
        let txn_router = part!(TxnRouter: router, transactions);
        let watches = part!(Watches: replica);

        let history = part!(HistorySetting: replica, proposer, barrier, config.history);
        let watermark =
            part!(Watermark: cluster, replica, time, reports, gossip, proposer, history, space);
        let collector = part!(Collector: replica, router, watermark);
        let rewriter = part!(Rewriter: replica, space);
        let scrubber = part!(Scrubber: replica);

        let activity = Arc::new(Activity::new(config.slow_request, accounts));
        let node_status = part!(OwnStatus: cluster, vitals, replica, config, credentials, time,
            addresses, space, snapshots, transactions);
        let readiness = part!(Readiness: time, health, barrier);
        let status = part!(ClusterStatus: cluster, vitals, replica, router, time, reports, proposer,
            barrier, history, node_status);
        let open_transactions = part!(OpenTransactions: router, snapshots, pins, transactions);
        let verifier = part!(Verifier: replica, router, snapshots, barrier, reader);
        let restorer = part!(Restorer: space, protocol_switch, commits);
        let metrics = part!(Metrics: cluster, consensus, vitals, replica, credentials, time, health,
            watches, accounts, history, scrubber, activity, node_status);
        let overview = part!(Overview: router, activity, status, open_transactions);
        let node = part!(Node: cluster.id, config, replica, cluster, consensus, vitals, raft, router,
            health, addresses, gossip, protocol_switch, leadership, members, proposer,
            barrier, reader, time, turns,
            commits, lease_keeper, leases, feeds, authenticator, tokens, pins, transactions, txn_router,
            snapshots, watches, history, watermark, collector, rewriter, activity, node_status, readiness,
            status, open_transactions, verifier, restorer, metrics, overview);

        history.warn_if_flag_is_ignored();
        let replication = {
            let health = health.clone();
            async move { raft.run(config.log_retain_bytes, |id| health.is_stalled(id)).await }
        };
        // Ends the transactions and pins whose time is up, and what revoked tokens have open.
        let timeouts = async move {
            loop {
                sleep(TIMEOUT_CHECK_INTERVAL).await;
                authenticator.refresh();
                addresses.peer_address(cluster.id).inspect(|own| credentials.note_address(own));
                transactions.expire();
                pins.expire();
            }
        };
        let tasks = vec![
            replication.boxed(),
            timeouts.boxed(),
            health.run().boxed(),
            space.run().boxed(),
            gossip.run().boxed(),
            protocol_switch.run().boxed(),
            leadership.run().boxed(),
            proposer.run().boxed(),
            barrier.run().boxed(),
            expiry.run().boxed(),
            turns.run().boxed(),
            lease_keeper.run().boxed(),
            watermark.run().boxed(),
            collector.run().boxed(),
            write_checkpoints(replica).boxed(),
            scrubber.run().boxed(),
            rewriter.run().boxed(),
            watches.run().boxed(),
            activity.run(time).boxed(),
        ];
        Ok((node, tasks))
    }
}
