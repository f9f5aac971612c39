//! The gRPC services: they unwrap requests, call the [`Node`], and wrap its answers.

mod admin;
mod admission;
mod kv;
mod peer;
mod pipeline;

use std::{
    sync::{Arc, OnceLock},
    time::Duration,
};

use futures::{
    Stream, StreamExt, TryStreamExt,
    stream::{self, BoxStream},
};
use neap_proto::{
    Error, limits,
    v1::{self, admin_server::AdminServer, kv_server::KvServer, pipeline_server::PipelineServer},
};
use tokio::{net::TcpListener, time::Instant};
use tokio_util::sync::CancellationToken;
use tonic::{
    Request, Response, Status,
    transport::{Server, server::TcpIncoming},
};
use tonic_health::{ServingStatus, server::HealthReporter};

use self::admission::Admission;
use crate::{
    NodeId,
    budget::Budget,
    node::Node,
    pb::peer_server::PeerServer,
    transport::{KEEPALIVE_INTERVAL, KEEPALIVE_TIMEOUT, MESSAGE_BYTES},
};

/// For a call that names no deadline.
const DEFAULT_TIMEOUT: Duration = Duration::from_secs(10);
const MAX_TIMEOUT: Duration = Duration::from_secs(60 * 60);
const HEALTH_INTERVAL: Duration = Duration::from_millis(500);
/// Further calls wait in the client.
const STREAMS_PER_CONNECTION: u32 = 4096;

type Answer<T> = Result<Response<T>, Status>;

/// What the services answer from. Both ports are open before the node has joined a cluster.
pub(crate) struct Endpoint {
    pub id: NodeId,
    pub instance: u64,
    /// Set once the data directory belongs to a cluster, which is before `node` has recovered.
    pub cluster_id: OnceLock<String>,
    pub node: OnceLock<Arc<Node>>,
    pub call_bytes: Arc<Budget>,
    pub pipelines: Arc<Budget>,
    /// Cancelled when the node stops taking calls.
    pub stopping: CancellationToken,
}

#[derive(Clone)]
struct Service(Arc<Endpoint>);

impl Service {
    fn node(&self) -> Result<&Arc<Node>, Error> {
        self.0.node.get().ok_or_else(|| match self.0.cluster_id.get() {
            Some(_) => Error::unavailable("the node is starting"),
            None => Error::unavailable(
                "the node is waiting for a majority of its peers to form the cluster",
            ),
        })
    }

    /// Runs one call on the node.
    async fn call<'a, Q, A, F>(
        &'a self,
        request: Request<Q>,
        run: impl FnOnce(&'a Arc<Node>, Q, Instant) -> F,
    ) -> Result<Response<A>, Status>
    where
        F: Future<Output = Result<A, Error>>,
    {
        let deadline = deadline(&request);
        Ok(Response::new(run(self.node()?, request.into_inner(), deadline).await?))
    }

    /// Ends a stream that has no end of its own when the node stops, and sends its caller elsewhere.
    fn until_stopping<T: Send + 'static>(
        &self,
        items: impl Stream<Item = Result<T, Error>> + Send + 'static,
    ) -> BoxStream<'static, Result<T, Status>> {
        let stopping = stream::once(async { Err(Error::unavailable("the node is stopping")) });
        items
            .take_until(self.0.stopping.clone().cancelled_owned())
            .chain(stopping)
            .map_err(Status::from)
            .boxed()
    }

    /// Charges for a large response until it has been sent: its caller may never read it.
    fn charged<A: prost::Message>(&self, mut response: Response<A>) -> Result<Response<A>, Status> {
        let bytes = response.get_ref().encoded_len();
        if bytes > admission::CALL_OVERHEAD_BYTES {
            response.extensions_mut().insert(Arc::new(self.0.call_bytes.charge(2 * bytes)?));
        }
        Ok(response)
    }
}

fn deadline<Q>(request: &Request<Q>) -> Instant {
    let header = request.metadata().get("grpc-timeout").and_then(|value| value.to_str().ok());
    deadline_after(header.and_then(parse_timeout))
}

/// A little before the caller's own deadline, so that it gets a typed error rather than silence.
fn deadline_after(timeout: Option<Duration>) -> Instant {
    let timeout = timeout.map_or(DEFAULT_TIMEOUT, |timeout| timeout.min(MAX_TIMEOUT));
    Instant::now() + timeout - (timeout / 10).min(Duration::from_millis(250))
}

fn parse_timeout(header: &str) -> Option<Duration> {
    let (amount, unit) = header.split_at_checked(header.len().checked_sub(1)?)?;
    let unit = match unit {
        "H" => Duration::from_secs(3600),
        "M" => Duration::from_secs(60),
        "S" => Duration::from_secs(1),
        "m" => Duration::from_millis(1),
        "u" => Duration::from_micros(1),
        "n" => Duration::from_nanos(1),
        _ => return None,
    };
    unit.checked_mul(amount.parse().ok()?)
}

fn incoming(listener: TcpListener) -> TcpIncoming {
    TcpIncoming::from(listener).with_nodelay(Some(true))
}

/// Serves clients until the node stops, then until the calls under way have ended.
pub(crate) async fn serve_clients(
    listener: TcpListener,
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
    let serve = Server::builder()
        .http2_keepalive_interval(Some(Duration::from_secs(30)))
        .max_concurrent_streams(STREAMS_PER_CONNECTION)
        .layer(Admission(service.0.call_bytes.clone()))
        .add_service(
            KvServer::new(service.clone()).max_decoding_message_size(limits::REQUEST_BYTES),
        )
        .add_service(
            PipelineServer::new(service.clone())
                .max_decoding_message_size(limits::PIPELINE_MESSAGE_BYTES),
        )
        .add_service(AdminServer::new(service.clone()))
        .add_service(health)
        .add_service(reflection().build_v1().map_err(crate::Error::fault)?)
        .add_service(reflection().build_v1alpha().map_err(crate::Error::fault)?)
        .serve_with_incoming_shutdown(incoming(listener), shutdown);
    tokio::select! {
        served = serve => served.map_err(crate::Error::fault),
        never = report_health(service, reporter) => never,
    }
}

async fn report_health(service: Service, reporter: HealthReporter) -> ! {
    let mut was_ready = false;
    loop {
        let ready = match service.node() {
            Ok(node) => node.is_ready().await,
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
    listener: TcpListener,
    endpoint: Arc<Endpoint>,
) -> Result<(), crate::Error> {
    Server::builder()
        .http2_keepalive_interval(Some(5 * KEEPALIVE_INTERVAL))
        .http2_keepalive_timeout(Some(2 * KEEPALIVE_TIMEOUT))
        .add_service(PeerServer::new(Service(endpoint)).max_decoding_message_size(MESSAGE_BYTES))
        .serve_with_incoming(incoming(listener))
        .await
        .map_err(crate::Error::fault)
}
