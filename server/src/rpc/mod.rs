//! The gRPC services: they unwrap requests, call the [`Node`], and wrap its answers.

mod admin;
mod admission;
mod audit;
mod call;
mod client_port;
mod guard;
mod http;
mod kv;
mod lease;
mod peer;
mod peer_calls;
mod pipeline;

use std::{
    sync::{Arc, OnceLock},
    time::Duration,
};

use neap_proto::{
    Error, limits,
    net::{Listener, PING_TIMEOUT, WINDOW_BYTES_MAX},
    v1::{
        self, admin_server::AdminServer, batch_pipeline_server::BatchPipelineServer,
        kv_server::KvServer, leases_server::LeasesServer, pipeline_server::PipelineServer,
    },
};
use tokio_util::sync::CancellationToken;
use tonic::{
    Response, Status, codec::CompressionEncoding::Gzip, service::Routes, transport::Server,
};
use tonic_health::{ServingStatus, server::HealthReporter};

use self::client_port::{ClientPort, Services};
pub(crate) use self::{
    admission::{CALL_OVERHEAD_BYTES, Shape, serve_within_budget},
    call::Context,
    client_port::{is_grpc, secret},
    guard::Guarded,
    http::{OwnNames, respond},
};
use crate::{
    NodeId,
    budget::Budget,
    credentials::Credentials,
    node::Node,
    pb::peer_server::PeerServer,
    transport::{MESSAGE_BYTES, Port, accept},
};

const HEALTH_INTERVAL: Duration = Duration::from_millis(500);
/// Further calls wait in the client.
const STREAMS_PER_CONNECTION: u32 = 4096;
/// Small, so that a caller who sends a large request over a slow link often hears that it is getting through.
const STREAM_WINDOW_BYTES: u32 = 256 << 10;
/// Far more than a stream's, so that an unread stream delays no other, and has filled its own window before its
/// frames, however small, reach h2's limit. See [`WINDOW_BYTES_MAX`].
const CONNECTION_WINDOW_BYTES: u32 = 64 << 20;
/// Room for the longest URL, which a key of the largest size needs once it is percent-encoded.
const HEADER_BYTES: u32 = 72 << 10;
/// The largest request that is read with no charge, unless it is an administrator's.
pub(crate) const UNCHARGED_BYTES: usize = 4 << 10;

pub(crate) type Answer<T> = Result<Response<T>, Status>;

/// What the services answer from. Both ports are open before the node has joined a cluster.
pub(crate) struct Endpoint {
    pub id: NodeId,
    pub instance: u64,
    /// Set once the data directory belongs to a cluster, which is before `node` has recovered.
    pub cluster_id: OnceLock<String>,
    pub node: OnceLock<Arc<Node>>,
    pub call_bytes: Arc<Budget>,
    pub pipelines: Arc<Budget>,
    pub client_connections: Arc<Budget>,
    pub etcd_connections: Arc<Budget>,
    pub peer_connections: Arc<Budget>,
    /// Of the client port.
    pub own_names: OwnNames,
    pub credentials: Arc<Credentials>,
    /// Cancelled when the node stops taking calls.
    pub stopping: CancellationToken,
}

#[derive(Clone)]
pub(crate) struct Service(pub Arc<Endpoint>);

impl Service {
    pub fn node(&self) -> Result<&Arc<Node>, Error> {
        self.0.node.get().ok_or_else(|| match self.0.cluster_id.get() {
            Some(_) => Error::unavailable("the node is starting"),
            None => Error::unavailable(
                "the node is waiting for a majority of its peers to form the cluster",
            ),
        })
    }
}

/// Serves clients until the node stops, then until the calls under way have ended.
pub(crate) async fn serve_clients(
    listener: Box<dyn Listener>,
    endpoint: Arc<Endpoint>,
) -> Result<(), crate::Error> {
    let shutdown = endpoint.stopping.clone().cancelled_owned();
    let service = Service(endpoint);
    let (reporter, health) = tonic_health::server::health_reporter();
    set_health(&reporter, ServingStatus::NotServing).await;
    let reflection = || {
        tonic_reflection::server::Builder::configure()
            .register_encoded_file_descriptor_set(v1::DESCRIPTOR)
            .register_encoded_file_descriptor_set(tonic_health::pb::FILE_DESCRIPTOR_SET)
    };
    let pipeline = PipelineServer::new(service.clone())
        .accept_compressed(Gzip)
        .max_decoding_message_size(limits::PIPELINE_MESSAGE_BYTES);
    let batch_pipeline = BatchPipelineServer::new(service.clone())
        .accept_compressed(Gzip)
        .max_decoding_message_size(limits::PIPELINE_MESSAGE_BYTES);
    let (v1, v1alpha) = (
        reflection().build_v1().map_err(crate::Error::fault)?,
        reflection().build_v1alpha().map_err(crate::Error::fault)?,
    );
    let admin = AdminServer::new(service.clone()).accept_compressed(Gzip);
    let leases = LeasesServer::new(service.clone()).accept_compressed(Gzip);
    let others = Routes::new(pipeline)
        .add_service(leases.max_decoding_message_size(UNCHARGED_BYTES))
        .add_service(batch_pipeline)
        .add_service(admin.clone().max_decoding_message_size(UNCHARGED_BYTES))
        .add_service(health.accept_compressed(Gzip).max_decoding_message_size(UNCHARGED_BYTES))
        .add_service(v1.accept_compressed(Gzip).max_decoding_message_size(UNCHARGED_BYTES))
        .add_service(v1alpha.accept_compressed(Gzip).max_decoding_message_size(UNCHARGED_BYTES))
        .prepare();
    let kv = KvServer::new(service.clone())
        .accept_compressed(Gzip)
        .max_decoding_message_size(limits::REQUEST_BYTES);
    let port = ClientPort(Arc::new(Services { service: service.clone(), kv, admin, others }));
    let places = service.0.client_connections.clone();
    let connections = accept(listener, Port::Clients, places, service.0.credentials.clone());
    let server = server_for_clients().http2_max_header_list_size(HEADER_BYTES);
    let serve = server.serve_with_incoming_shutdown(port, connections, shutdown);
    tokio::select! {
        served = serve => served.map_err(crate::Error::fault),
        never = report_health(service, reporter) => never,
    }
}

pub(crate) fn server_for_clients() -> Server {
    Server::builder()
        .accept_http1(true)
        .http2_keepalive_interval(Some(Port::Clients.ping_interval()))
        .http2_keepalive_timeout(Some(PING_TIMEOUT))
        .initial_stream_window_size(STREAM_WINDOW_BYTES)
        .initial_connection_window_size(CONNECTION_WINDOW_BYTES)
        .max_concurrent_streams(STREAMS_PER_CONNECTION)
}

async fn report_health(service: Service, reporter: HealthReporter) -> ! {
    let mut was_ready = false;
    loop {
        let ready = match service.node() {
            Ok(node) => node.readiness.check().await.is_ok(),
            Err(_) => false,
        };
        if ready != was_ready {
            set_health(
                &reporter,
                if ready { ServingStatus::Serving } else { ServingStatus::NotServing },
            )
            .await;
        }
        was_ready = ready;
        tokio::time::sleep(if ready { HEALTH_INTERVAL } else { HEALTH_INTERVAL / 10 }).await;
    }
}

async fn set_health(reporter: &HealthReporter, status: ServingStatus) {
    for service in ["", v1::kv_server::SERVICE_NAME, v1::admin_server::SERVICE_NAME] {
        reporter.set_service_status(service, status).await;
    }
}

/// Serves the other nodes, for as long as it is polled.
pub(crate) async fn serve_peers(
    listener: Box<dyn Listener>,
    endpoint: Arc<Endpoint>,
) -> Result<(), crate::Error> {
    let places = endpoint.peer_connections.clone();
    let connections = accept(listener, Port::Peers, places, endpoint.credentials.clone());
    Server::builder()
        .http2_keepalive_interval(Some(Port::Peers.ping_interval()))
        .http2_keepalive_timeout(Some(PING_TIMEOUT))
        .initial_connection_window_size(WINDOW_BYTES_MAX)
        .add_service(PeerServer::new(Service(endpoint)).max_decoding_message_size(MESSAGE_BYTES))
        .serve_with_incoming(connections)
        .await
        .map_err(crate::Error::fault)
}
