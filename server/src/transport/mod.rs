//! Connections to the other nodes.
//!
//! Each peer gets three, so that a large entry or a flood of forwarded commits never stands in front
//! of a heartbeat: *control* for votes, heartbeats and reports, *data* for forwarded calls, and *log*
//! for replication. A connection is given up when no byte moves on it, never for being slow.

mod authority;
mod cork;
mod link;
mod protocol;
mod reply;
mod server;
mod socket;

use std::{
    collections::{BTreeMap, HashMap},
    sync::Arc,
    time::Duration,
};

use neap_proto::net::Dialer;
use parking_lot::Mutex;
use tonic::{
    Request, Status,
    metadata::{AsciiMetadataValue, MetadataMap},
    service::{Interceptor, interceptor::InterceptedService},
    transport::Channel,
};

pub(crate) use self::{
    link::{CallError, Link},
    protocol::Protocols,
    reply::FromReply,
    server::{Answerer, serve},
    socket::{Connections, Port, Socket, accept, channel},
};
use crate::{NodeId, credentials::Credentials, pb::peer_client::PeerClient};

/// The largest peer message: a full batch of entries, and one more of the largest size.
pub(crate) const MESSAGE_BYTES: usize = 64 << 20;
pub(crate) const CONNECT_TIMEOUT: Duration = Duration::from_secs(1);
const PING_INTERVAL: Duration = Duration::from_secs(1);
/// How long a connection for small calls may be silent.
const SILENCE_LIMIT: Duration = Duration::from_secs(4);
/// The receiver of a large message speaks only once for every 340 KiB, so this sets the slowest link that works.
const BULK_SILENCE_LIMIT: Duration = Duration::from_secs(12);

pub(crate) type Client = PeerClient<InterceptedService<Channel, Envelope>>;

/// Who a call is from and for. The receiver refuses one that was meant for another node or cluster.
#[derive(Clone, Debug)]
pub(crate) struct Envelope {
    pub cluster_id: AsciiMetadataValue,
    pub from: NodeId,
    pub to: NodeId,
    /// The sender's.
    pub protocols: Protocols,
}

impl Envelope {
    pub fn read(metadata: &MetadataMap) -> Option<Self> {
        let id = |name| Some(metadata.get(name)?.to_str().ok()?.parse::<u64>().ok()?.into());
        let cluster_id = metadata.get("neap-cluster")?.clone();
        let protocols = metadata.get("neap-protocols")?.to_str().ok()?.parse().ok()?;
        Some(Self { cluster_id, from: id("neap-from")?, to: id("neap-to")?, protocols })
    }
}

impl Interceptor for Envelope {
    fn call(&mut self, mut request: Request<()>) -> Result<Request<()>, Status> {
        let metadata = request.metadata_mut();
        metadata.insert("neap-cluster", self.cluster_id.clone());
        metadata.insert("neap-from", self.from.get().into());
        metadata.insert("neap-to", self.to.get().into());
        metadata.insert(
            "neap-protocols",
            self.protocols.to_string().parse().expect("digits and a hyphen"),
        );
        Ok(request)
    }
}

pub(crate) struct Peers {
    id: NodeId,
    cluster_id: AsciiMetadataValue,
    /// From the configuration. They win over the addresses in the membership.
    addresses: BTreeMap<NodeId, String>,
    open: Mutex<HashMap<NodeId, Arc<Peer>>>,
    credentials: Arc<Credentials>,
}

pub(crate) struct Peer {
    pub address: String,
    pub control: Link,
    pub data: Link,
    pub log: Client,
    /// It tells whether bytes move on `log`.
    pub log_dialer: Arc<Dialer>,
    envelope: Envelope,
    credentials: Arc<Credentials>,
}

impl Peers {
    pub fn new(
        id: NodeId,
        cluster_id: AsciiMetadataValue,
        addresses: BTreeMap<NodeId, String>,
        credentials: Arc<Credentials>,
    ) -> Self {
        Self { id, cluster_id, addresses, open: Mutex::default(), credentials }
    }

    pub fn cluster_id(&self) -> &str {
        self.cluster_id.to_str().unwrap_or_default()
    }

    /// Where this node reaches node `id`, whose address in the membership is `recorded`.
    pub fn address<'a>(&'a self, id: NodeId, recorded: &'a str) -> &'a str {
        self.addresses.get(&id).map_or(recorded, String::as_str)
    }

    /// The connections to that address.
    pub fn get(&self, id: NodeId, recorded: &str) -> Arc<Peer> {
        let address = self.address(id, recorded);
        let mut open = self.open.lock();
        if let Some(peer) = open.get(&id).filter(|peer| peer.address == address) {
            return peer.clone();
        }
        let envelope = Envelope {
            cluster_id: self.cluster_id.clone(),
            from: self.id,
            to: id,
            protocols: Protocols::OWN,
        };
        let connect = |dialer| client(dialer, &envelope, &self.credentials);
        let log_dialer = bulk_dialer(address);
        let peer = Arc::new(Peer {
            address: address.into(),
            control: Link::new(id, connect(dialer(address))),
            data: Link::new(id, connect(bulk_dialer(address))),
            log: connect(log_dialer.clone()),
            log_dialer,
            envelope,
            credentials: self.credentials.clone(),
        });
        open.insert(id, peer.clone());
        peer
    }
}

/// One of the two links that carry calls.
#[derive(Clone, Copy)]
pub(crate) enum Lane {
    Control,
    Data,
}

impl Peer {
    pub fn link(&self, lane: Lane) -> &Link {
        match lane {
            Lane::Control => &self.control,
            Lane::Data => &self.data,
        }
    }

    /// A connection of its own, for a long transfer.
    pub fn new_connection(&self) -> Client {
        client(bulk_dialer(&self.address), &self.envelope, &self.credentials)
    }
}

pub(crate) fn dialer(address: &str) -> Arc<Dialer> {
    Arc::new(Dialer::new(address, CONNECT_TIMEOUT, SILENCE_LIMIT))
}

fn bulk_dialer(address: &str) -> Arc<Dialer> {
    Arc::new(Dialer::new(address, CONNECT_TIMEOUT, BULK_SILENCE_LIMIT))
}

fn client(dialer: Arc<Dialer>, envelope: &Envelope, credentials: &Arc<Credentials>) -> Client {
    PeerClient::with_interceptor(channel(dialer, credentials), envelope.clone())
        .max_decoding_message_size(MESSAGE_BYTES)
}
