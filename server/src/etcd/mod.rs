//! etcd's v3 API, on a port of its own. It only translates: nothing outside this folder knows etcd's types.

mod cluster;
mod election;
mod errors;
mod gateway;
mod guard;
mod kv;
mod lease;
mod lock;
mod port;
mod range;
mod revision;
mod translate;
mod unserved;
mod watch;

use std::sync::Arc;

use futures::{Stream, StreamExt, TryStreamExt, stream::BoxStream};
use neap_etcd_proto::ResponseHeader;
use neap_proto::{Result, Timestamp, limits, net::Listener};
use tonic::{Request, Response, Status};

use self::port::EtcdPort;
use crate::{
    auth::Caller,
    budget::Budget,
    node::Node,
    rpc::{Answer, Context, Endpoint, Guarded, OwnNames, Service, server_for_clients},
    transport::{Port, accept},
};

/// The release of etcd that clients are told of, as some choose their features by it.
const VERSION: &str = "3.5.13";
const CLUSTER_VERSION: &str = "3.5.0";

type Responses<T> = BoxStream<'static, Result<T, Status>>;

/// What the services answer from.
#[derive(Clone)]
struct Front {
    service: Service,
    contenders: Arc<Budget>,
}

/// Serves until the node stops, then until the calls under way have ended.
pub(crate) async fn serve(
    listener: Box<dyn Listener>,
    endpoint: Arc<Endpoint>,
    own_names: OwnNames,
) -> Result<(), crate::Error> {
    let (places, credentials) = (endpoint.etcd_connections.clone(), endpoint.credentials.clone());
    let shutdown = endpoint.stopping.clone().cancelled_owned();
    let contenders = Budget::new("calls that wait for a lock", limits::ETCD_CONTENDERS);
    let port = EtcdPort::new(Front { service: Service(endpoint), contenders }, own_names);
    let connections = accept(listener, Port::Etcd, places, credentials);
    let served = server_for_clients().serve_with_incoming_shutdown(port, connections, shutdown);
    served.await.map_err(crate::Error::fault)
}

impl Front {
    /// Checks the caller's rights, has `work` answer, and counts the call.
    async fn answer<Q: Guarded, A: prost::Message>(
        &self,
        request: Request<Q>,
        work: impl for<'a> FnOnce(Context<'a>, Q) -> futures::future::BoxFuture<'a, Result<A>>,
    ) -> Answer<A> {
        let (call, request) = self.service.receive(request).map_err(errors::status)?;
        let response = call.context().run(request, work).await.map_err(errors::status)?;
        let (bytes, mut response) = (response.encoded_len(), Response::new(response));
        if bytes > crate::rpc::CALL_OVERHEAD_BYTES {
            // Its caller may never read it. There was room for it a moment ago, and it may tell of a write.
            let charge = self.service.0.call_bytes.overdraw(bytes);
            response.extensions_mut().insert(Arc::new(charge));
        }
        Ok(response)
    }

    /// Takes apart a call that outlasts the time that one step of it may take.
    fn open<Q>(&self, request: Request<Q>) -> Result<(Session, Q), Status> {
        let requires_leader = port::requires_leader(request.metadata().as_ref());
        let (call, request) = self.service.receive(request).map_err(errors::status)?;
        let (node, caller) = (call.context().node.clone(), call.caller.clone());
        Ok((Session { service: self.service.clone(), node, caller, requires_leader }, request))
    }
}

/// A stream, or a call that waits for a lock.
#[derive(Clone)]
struct Session {
    service: Service,
    node: Arc<Node>,
    caller: Caller,
    /// Whether it is to end if this node loses touch with the leader.
    requires_leader: bool,
}

impl Session {
    /// For one step.
    fn context(&self) -> Context<'_> {
        Context::new(&self.node, &self.caller, None)
    }

    /// Ends `items` when the caller's token is revoked, or the node stops.
    fn guard<T: Send + 'static>(
        &self,
        items: impl Stream<Item = Result<T>> + Send + 'static,
    ) -> Responses<T> {
        self.service
            .while_allowed(self.caller.access.clone(), items)
            .map_err(errors::status)
            .boxed()
    }
}

fn header(node: &Node, at: Timestamp) -> Option<ResponseHeader> {
    Some(ResponseHeader {
        cluster_id: u64::from_str_radix(node.router.cluster_id(), 16).unwrap_or(0),
        member_id: node.id.get(),
        revision: revision::of(at),
        raft_term: node.cluster.view().term,
    })
}

/// For an answer that is of no one moment.
fn header_now(node: &Node) -> Option<ResponseHeader> {
    header(node, node.replica.store().applied())
}
