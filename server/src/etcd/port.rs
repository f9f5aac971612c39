//! The port: sorts gRPC from the gateway, and authenticates and admits each call before its body is read.

use std::{
    collections::HashMap,
    convert::Infallible,
    sync::Arc,
    task::{Context, Poll},
};

use futures::future::BoxFuture;
use http_body_util::BodyExt;
use neap_etcd_proto::{
    DESCRIPTOR, auth_server::AuthServer, cluster_server::ClusterServer,
    election::election_server::ElectionServer, kv_server::KvServer, lease_server::LeaseServer,
    lock::lock_server::LockServer, maintenance_server::MaintenanceServer,
    watch_server::WatchServer,
};
use neap_proto::{ErrorKind, limits};
use prost_reflect::{DescriptorPool, MethodDescriptor};
use tonic::{
    Status,
    body::Body,
    codec::CompressionEncoding::Gzip,
    codegen::http::{HeaderMap, Request, Response, header},
    service::Routes,
};
use tower::Service as _;

use super::{
    Front,
    errors::{self, *},
    gateway::Gateway,
    unserved,
};
use crate::budget::Budget;
use crate::rpc::{
    CALL_OVERHEAD_BYTES, OwnNames, Shape, UNCHARGED_BYTES, is_grpc, secret, serve_within_budget,
};

/// A request on a stream has at most the two ends of a range.
const STREAMED_BYTES: usize = 2 * limits::KEY_BYTES + UNCHARGED_BYTES;
const LOGIN_BYTES: usize = 8 << 20;
const AUTHENTICATE: &str = "/etcdserverpb.Auth/Authenticate";
/// A transaction's operations are its fields 2 and 3, and an operation's field 4 is a transaction.
const TXN: Shape = Shape(txn_field);

fn txn_field(tag: u32) -> Option<Shape> {
    matches!(tag, 2 | 3).then_some(Shape(|tag| (tag == 4).then_some(Shape(txn_field))))
}

#[derive(Clone)]
pub(super) struct EtcdPort(Arc<Services>);

struct Services {
    front: Front,
    /// By path.
    methods: HashMap<String, MethodDescriptor>,
    kv: KvServer<Front>,
    others: Routes,
    gateway: Gateway,
    login_bytes: Arc<Budget>,
}

pub(super) fn path_of(method: &MethodDescriptor) -> String {
    format!("/{}/{}", method.parent_service().full_name(), method.name())
}

pub(super) fn requires_leader(headers: &HeaderMap) -> bool {
    headers.get("hasleader").is_some_and(|value| value == "true")
}

/// etcd's clients send a bare token, under either name.
fn token(headers: &HeaderMap) -> Option<Vec<u8>> {
    let bare = || headers.get("token").or(headers.get(header::AUTHORIZATION));
    secret(headers).or_else(|| Some(bare()?.as_bytes().into()))
}

impl EtcdPort {
    pub fn new(front: Front, own_names: OwnNames) -> Self {
        macro_rules! server {
            ($server:ident, $bytes:expr) => {
                $server::new(front.clone())
                    .accept_compressed(Gzip)
                    .max_decoding_message_size($bytes)
            };
        }
        let pool = DescriptorPool::decode(DESCRIPTOR).expect("it was compiled with this program");
        let methods = pool.services().flat_map(|service| service.methods().collect::<Vec<_>>());
        let methods: HashMap<_, _> = methods.map(|method| (path_of(&method), method)).collect();
        let others = Routes::new(server!(WatchServer, STREAMED_BYTES))
            .add_service(server!(LeaseServer, UNCHARGED_BYTES))
            .add_service(server!(LockServer, limits::REQUEST_BYTES))
            .add_service(server!(ElectionServer, limits::REQUEST_BYTES))
            .add_service(server!(ClusterServer, UNCHARGED_BYTES))
            .add_service(server!(MaintenanceServer, UNCHARGED_BYTES))
            .add_service(server!(AuthServer, UNCHARGED_BYTES))
            .prepare();
        let gateway = Gateway::new(front.service.clone(), methods.values(), own_names);
        Self(Arc::new(Services {
            kv: server!(KvServer, limits::REQUEST_BYTES),
            front,
            methods,
            others,
            gateway,
            login_bytes: Budget::new("bytes of logins under way", LOGIN_BYTES),
        }))
    }

    /// A caller that has no token yet must not take what the others need.
    pub fn budget_for(&self, path: &str) -> &Arc<Budget> {
        if path == AUTHENTICATE { &self.0.login_bytes } else { &self.0.front.service.0.call_bytes }
    }

    /// Gives the request its caller, unless it is the one that asks for a token.
    pub async fn admit(
        &self,
        path: &str,
        request: &mut tonic::codegen::http::request::Parts,
    ) -> Result<(), Status> {
        let service = &self.0.front.service;
        if requires_leader(&request.headers)
            && service.node().and_then(|node| node.router.leader()).is_err()
        {
            return Err(NO_LEADER.into());
        }
        if path != AUTHENTICATE {
            let token = token(&request.headers);
            let has_none = token.is_none();
            match service.authenticate(token, request.extensions.get()).await {
                Ok(caller) => drop(request.extensions.insert(caller)),
                Err(error) if has_none && error.kind() == ErrorKind::Unauthenticated => {
                    return Err(NO_USER.into());
                }
                Err(error) => return Err(errors::status(error)),
            }
        }
        Ok(())
    }

    async fn grpc(&self, request: Request<Body>) -> Result<Response<Body>, Status> {
        let Services { methods, kv, others, .. } = &*self.0;
        let (mut head, body) = request.into_parts();
        let found = methods.get_key_value(head.uri.path());
        let (path, method) = found.ok_or_else(|| unserved::refusal(head.uri.path()))?;
        self.admit(path, &mut head).await?;
        let (request, budget) = (Request::from_parts(head, body), self.budget_for(path));
        let serve = async |request| {
            let Ok(response) = match path.starts_with("/etcdserverpb.KV/") {
                true => kv.clone().call(request).await,
                false => others.clone().call(request).await,
            };
            response
        };
        if method.is_client_streaming() {
            let charge = budget.charge(CALL_OVERHEAD_BYTES / 2).map_err(errors::status)?;
            let charged = move |frame| (&charge, frame).1;
            return Ok(serve(request).await.map(|body| Body::new(body.map_frame(charged))));
        }
        let shape = if method.name() == "Txn" { TXN } else { Shape::FLAT };
        serve_within_budget(request, budget, shape, serve).await.map_err(errors::status)
    }
}

impl tower::Service<Request<Body>> for EtcdPort {
    type Response = Response<Body>;
    type Error = Infallible;
    type Future = BoxFuture<'static, Result<Response<Body>, Infallible>>;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), Infallible>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, request: Request<Body>) -> Self::Future {
        let port = self.clone();
        match is_grpc(&request) {
            true => {
                Box::pin(
                    async move { Ok(port.grpc(request).await.unwrap_or_else(Status::into_http)) },
                )
            }
            false => Box::pin(async move { Ok(port.0.gateway.serve(&port, request).await) }),
        }
    }
}
