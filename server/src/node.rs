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
    feed::Feed,
    gc::{
        Collector, HistorySetting, Scrubber, Watermark, rewrite_when_wasteful, write_checkpoints,
    },
    kv::{Commits, Expiry, Proposer, ReadBarrier, StoreReader, TurnQueues, Turns},
    lease::{LeaseKeeper, Leases},
    raft::{Cluster, Consensus, Member, Raft, Vitals},
    replica::Replica,
    snapshots::{OpenSnapshots, Pins},
    storage::data_dir::DataDir,
    transport::Peers,
    txn::{Transactions, TxnRouter},
};

const TIMEOUT_CHECK_INTERVAL: Duration = Duration::from_millis(250);

/// The parts that calls are answered by. Only the [API](crate::api) reaches them.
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
    pub authenticator: Arc<Authenticator>,
    pub tokens: Arc<AccessTokens>,
    pub pins: Arc<Pins>,
    pub transactions: Arc<Transactions>,
    pub txn_router: Arc<TxnRouter>,
    pub snapshots: Arc<OpenSnapshots>,
    pub feed: Arc<Feed>,
    pub history: Arc<HistorySetting>,
    pub watermark: Arc<Watermark>,
    pub collector: Arc<Collector>,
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

        let router = Router::new(cluster.id, cluster.watch_view(), peers.clone());
        let time = ClusterTime::new(&cluster, &replica);
        let reports = Arc::new(Reports::default());
        let health = Health::new(&cluster, &vitals, &replica, &router, &reports);
        let addresses = Addresses::new(&cluster, &config, peers);
        let space = Space::new(
            &cluster,
            &replica,
            &reports,
            &health,
            DiskUsage::measure(&config)?,
            config.data_dir.clone(),
        );
        let snapshots = Arc::new(OpenSnapshots::new(restarted));
        let gossip = Gossip::new(
            &cluster,
            &consensus,
            &vitals,
            &replica,
            &router,
            &time,
            &reports,
            &health,
            &space,
            &addresses,
            {
                let snapshots = snapshots.clone();
                Box::new(move |applied, is_behind| snapshots.floor(applied, is_behind))
            },
        );
        let protocol_switch = Arc::new(ProtocolSwitch {
            cluster: cluster.clone(),
            consensus: consensus.clone(),
            replica: replica.clone(),
            reports: reports.clone(),
        });
        let leadership = Leadership::new(&raft, &health, &gossip);
        let members = Arc::new(Members {
            raft: raft.clone(),
            replica: replica.clone(),
            router: router.clone(),
            reports: reports.clone(),
            health: health.clone(),
            addresses: addresses.clone(),
            gossip: gossip.clone(),
            leadership: leadership.clone(),
        });
        let turn_queues = Arc::new(TurnQueues::default());
        let proposer = Proposer::new(&consensus, &router, &time, &protocol_switch, &turn_queues);
        let barrier = ReadBarrier::new(
            &consensus,
            &replica,
            &router,
            &time,
            &health,
            &proposer,
            2 * config.election_timeout,
        );
        let reader = StoreReader::new(&replica);

        let turns = Turns::new(&consensus, &replica, &router, &barrier, &reader, &turn_queues);
        let commits = Arc::new(Commits {
            time: time.clone(),
            health: health.clone(),
            space: space.clone(),
            proposer: proposer.clone(),
            barrier: barrier.clone(),
            reader: reader.clone(),
            turns: turns.clone(),
        });
        let lease_keeper =
            LeaseKeeper::new(&cluster, &consensus, &replica, &proposer, &barrier, &reader);
        let leases = Leases::new(&router, &barrier, &commits, &lease_keeper);
        let expiry = Expiry::new(&cluster, &replica, &time, &proposer);
        let authenticator = Authenticator::new(&replica, &credentials, &barrier);
        let tokens = AccessTokens::new(&replica, &credentials, &barrier, &commits);
        let pins = Pins::new(&snapshots, &gossip, config.txn_lifetime);
        let transactions = Transactions::new(
            &cluster,
            &replica,
            &config,
            &time,
            &snapshots,
            &gossip,
            &barrier,
            &reader,
            &turns,
            &commits,
            &authenticator,
        );
        let txn_router = TxnRouter::new(&router, &transactions);
        let feed = Feed::new(&replica);
        let history = Arc::new(HistorySetting {
            replica: replica.clone(),
            proposer: proposer.clone(),
            barrier: barrier.clone(),
            initial: config.history,
        });
        let watermark = Arc::new(Watermark {
            cluster: cluster.clone(),
            replica: replica.clone(),
            time: time.clone(),
            reports: reports.clone(),
            gossip: gossip.clone(),
            proposer: proposer.clone(),
            history: history.clone(),
        });
        let collector = Arc::new(Collector {
            replica: replica.clone(),
            router: router.clone(),
            watermark: watermark.clone(),
        });
        let scrubber = Scrubber::new(&replica);
        let activity = Arc::new(Activity::new(config.slow_request, accounts));
        let node_status = Arc::new(OwnStatus {
            cluster: cluster.clone(),
            vitals: vitals.clone(),
            replica: replica.clone(),
            config: config.clone(),
            credentials: credentials.clone(),
            time: time.clone(),
            addresses: addresses.clone(),
            space: space.clone(),
            snapshots: snapshots.clone(),
            transactions: transactions.clone(),
        });
        let readiness = Readiness::new(&time, &health, &barrier);
        let status = Arc::new(ClusterStatus {
            cluster: cluster.clone(),
            vitals: vitals.clone(),
            replica: replica.clone(),
            router: router.clone(),
            time: time.clone(),
            reports: reports.clone(),
            proposer: proposer.clone(),
            barrier: barrier.clone(),
            history: history.clone(),
            node_status: node_status.clone(),
        });
        let open_transactions = OpenTransactions::new(&router, &snapshots, &pins, &transactions);
        let verifier = Verifier::new(&replica, &router, &snapshots, &barrier, &reader);
        let restorer = Arc::new(Restorer { space: space.clone(), commits: commits.clone() });
        let metrics = Arc::new(Metrics {
            cluster: cluster.clone(),
            consensus: consensus.clone(),
            vitals: vitals.clone(),
            replica: replica.clone(),
            credentials: credentials.clone(),
            time: time.clone(),
            health: health.clone(),
            feed: feed.clone(),
            accounts: accounts.clone(),
            history: history.clone(),
            scrubber: scrubber.clone(),
            activity: activity.clone(),
            node_status: node_status.clone(),
        });
        let overview = Arc::new(Overview {
            router: router.clone(),
            activity: activity.clone(),
            status: status.clone(),
            open_transactions: open_transactions.clone(),
        });

        history.warn_if_flag_is_ignored();
        let replication = {
            let (raft, health, retained) = (raft.clone(), health.clone(), config.log_retain_bytes);
            async move { raft.run(retained, |id| health.is_stalled(id)).await }
        };
        // Ends the transactions and pins whose time is up, and what revoked tokens have open.
        let timeouts = {
            let (id, addresses, authenticator, transactions, pins) = (
                cluster.id,
                addresses.clone(),
                authenticator.clone(),
                transactions.clone(),
                pins.clone(),
            );
            async move {
                loop {
                    sleep(TIMEOUT_CHECK_INTERVAL).await;
                    authenticator.refresh();
                    addresses.peer_address(id).inspect(|own| credentials.note_address(own));
                    transactions.expire();
                    pins.expire();
                }
            }
        };
        let tasks = vec![
            replication.boxed(),
            timeouts.boxed(),
            health.clone().run().boxed(),
            space.clone().run().boxed(),
            gossip.clone().run().boxed(),
            protocol_switch.run().boxed(),
            leadership.clone().run().boxed(),
            proposer.clone().run().boxed(),
            barrier.clone().run().boxed(),
            expiry.run().boxed(),
            turns.clone().run().boxed(),
            lease_keeper.clone().run().boxed(),
            watermark.clone().run().boxed(),
            collector.clone().run().boxed(),
            write_checkpoints(replica.clone()).boxed(),
            scrubber.run().boxed(),
            rewrite_when_wasteful(replica.clone(), space).boxed(),
            feed.clone().run().boxed(),
            activity.clone().run(time.clone()).boxed(),
        ];
        Ok((
            Arc::new(Self {
                id: cluster.id,
                config,
                replica,
                cluster,
                consensus,
                vitals,
                raft,
                router,
                health,
                addresses,
                gossip,
                leadership,
                members,
                proposer,
                barrier,
                reader,
                time,
                turns,
                commits,
                lease_keeper,
                leases,
                authenticator,
                tokens,
                pins,
                transactions,
                txn_router,
                snapshots,
                feed,
                history,
                watermark,
                collector,
                activity,
                node_status,
                readiness,
                status,
                open_transactions,
                verifier,
                restorer,
                metrics,
                overview,
            }),
            tasks,
        ))
    }
}
