//! Every call, once: its rights, limits, memory budget, metrics and audit.
//!
//! A way in only decodes and encodes. It gets a [`Session`] for the caller from the [`Api`], lets an [`Inbound`] read and
//! charge the request, makes the [`Call`], and sends the [`Outbound`] answer. It cannot reach the [`Node`], so it cannot
//! leave a check out.

mod admin;
mod audit;
mod body;
mod call;
pub(crate) mod etcd;
mod guard;
mod idempotency;
mod inbound;
mod kv;
mod outbound;
mod peer;
mod pipeline;
mod scan;
mod watch;

use std::{
    sync::{Arc, OnceLock},
    time::Duration,
};

use neap_proto::{Error, Result, net::Listener};
use tokio::time::{Instant, sleep};
use tokio_util::sync::CancellationToken;

pub(crate) use self::{
    body::RequestBody,
    call::{ApiError, Call, Session},
    idempotency::hash,
    inbound::{Allowance, CALL_OVERHEAD_BYTES, Framing, Inbound, Route, too_deep},
    outbound::{Admitted, Chunks, Outbound, PREFIX_BYTES, Wire},
    peer::Member,
};
use crate::{
    NodeId,
    caller::{Access, Accounts, Caller, Origin},
    credentials::Credentials,
    node::Node,
    storage::data_dir::DataDir,
    transport::{self, Answerer, Connections, Port, accept},
};

/// How long a node that has started waits to hear from a leader, before it takes calls that need none.
const LEADER_PATIENCE: Duration = Duration::from_secs(5);
const START_CHECK_INTERVAL: Duration = Duration::from_millis(20);

/// The ports are open before the node has joined a cluster, so this is there before the node is.
pub(crate) struct Api {
    id: NodeId,
    instance: u64,
    /// Set once the data directory belongs to a cluster, which is before `node` has recovered.
    cluster_id: OnceLock<String>,
    node: OnceLock<Arc<Node>>,
    credentials: Arc<Credentials>,
    accounts: Arc<Accounts>,
    /// By [`Port`].
    connections: [Arc<Connections>; 3],
    /// Cancelled by [`Api::note_start`].
    started: CancellationToken,
    /// Cancelled when the node stops taking calls.
    pub stopping: CancellationToken,
}

impl Api {
    pub fn new(
        id: NodeId,
        dir: &DataDir,
        credentials: &Arc<Credentials>,
        accounts: &Arc<Accounts>,
    ) -> Arc<Self> {
        Arc::new(Self {
            id,
            instance: dir.identity.instance,
            cluster_id: dir.identity.cluster_id.clone().map_or_else(OnceLock::new, OnceLock::from),
            node: OnceLock::new(),
            credentials: credentials.clone(),
            accounts: accounts.clone(),
            connections: Default::default(),
            started: CancellationToken::new(),
            stopping: CancellationToken::new(),
        })
    }

    pub fn set_cluster_id(&self, id: String) -> &str {
        self.cluster_id.get_or_init(|| id)
    }

    pub fn begin_serving(&self, node: &Arc<Node>) {
        self.node.get_or_init(|| node.clone());
    }

    fn node(&self) -> Result<&Arc<Node>> {
        self.node.get().ok_or_else(|| match self.cluster_id.get() {
            Some(_) => Error::unavailable("the node is starting"),
            None => Error::unavailable(
                "the node is waiting for a majority of its peers to form the cluster",
            ),
        })
    }

    /// Serves a port. A port for clients closes when the node stops, and returns once the calls under way have ended.
    pub async fn serve(&self, listener: Box<dyn Listener>, port: Port, answer: Answerer) {
        let open = self.connections[port as usize].clone();
        let sockets = accept(listener, port, open, self.credentials.clone(), self.started.clone());
        let stopping = if port == Port::Peers { Default::default() } else { self.stopping.clone() };
        transport::serve(sockets, port, answer, stopping).await;
    }

    /// Waits until the node has caught up, or has found no leader to catch up with. Then it lets the connections go on
    /// that were held until the start.
    pub async fn note_start(&self) {
        let node = loop {
            match self.node.get() {
                Some(node) => break node,
                None => sleep(START_CHECK_INTERVAL).await,
            }
        };
        let began = Instant::now();
        let is_alone = || {
            began.elapsed() > LEADER_PATIENCE
                && node.health.is_cut_off()
                && !node.replica.is_taking_copy()
        };
        while node.barrier.pass(Instant::now() + LEADER_PATIENCE / 10).await.is_err() && !is_alone()
        {
            sleep(START_CHECK_INTERVAL).await;
        }
        self.started.cancel();
    }

    /// Authenticates the caller of one request, by its secret or else by its client certificate.
    pub async fn session(
        self: &Arc<Self>,
        origin: &Origin,
        secret: Option<&[u8]>,
    ) -> Result<Session> {
        let authenticator = &self.node()?.authenticator;
        let access = match (secret, &origin.certificate_name) {
            (None, Some(name)) => authenticator.authenticate_name(name).await,
            _ => authenticator.authenticate(secret).await,
        };
        self.session_with(origin, access.map_err(|error| self.refuse(error, origin))?)
    }

    /// For the calls that need no token, such as the one to log in.
    pub fn anonymous_session(self: &Arc<Self>, origin: &Origin) -> Result<Session> {
        self.session_with(origin, Access::none())
    }

    fn session_with(self: &Arc<Self>, origin: &Origin, access: Arc<Access>) -> Result<Session> {
        let (node, caller) = (self.node()?.clone(), Caller::new(access, origin, &self.accounts));
        Ok(Session { api: self.clone(), node, caller, timeout: None, requires_leader: false })
    }

    /// Counts and logs the refusal of a request that has no session.
    pub fn refuse(&self, error: Error, origin: &Origin) -> Error {
        self.node.get().inspect(|node| node.activity.record_error(&error, "", origin.address));
        error
    }

    pub fn has_root_token(&self) -> bool {
        self.credentials.root().is_some()
    }

    pub fn knows_a_leader(&self) -> bool {
        self.node().is_ok_and(|node| node.router.leader().is_ok() && !node.health.is_cut_off())
    }

    /// Fails, with the reason, unless this node has started and its disk works. It needs no quorum.
    pub fn check_well(&self) -> Result<()> {
        self.node()?.health.check_well()
    }

    /// Fails, with the reason, if this node should not be sent calls.
    pub async fn check_ready(&self) -> Result<()> {
        match self.stopping.is_cancelled() {
            true => Err(stopping()),
            false => self.node()?.readiness.check().await,
        }
    }
}

fn stopping() -> Error {
    Error::unavailable("the node is stopping")
}
