//! The port for etcd's v3 API: gRPC, and the same calls as JSON through the [gateway].

mod gateway;
mod unserved;

use std::sync::Arc;

use futures::FutureExt;
use neap_etcd_proto::{self as etcd, election, lock};
use neap_proto::{ErrorKind, net::Listener};
use tonic::{
    Status,
    body::Body,
    codegen::http::{Extensions, HeaderMap, Request, Response, header},
};

use self::gateway::Gateway;
use crate::{
    api::{Api, ApiError, Inbound, Route, Session, etcd::Cause},
    grpc::{self, is_grpc},
    http::{OwnNames, origin, secret},
    transport::Port,
};

const AUTHENTICATE: &str = "/etcdserverpb.Auth/Authenticate";

fn route(path: &str) -> Option<Route> {
    Some(match path {
        "/etcdserverpb.KV/Range" => Inbound::unary::<etcd::RangeRequest>,
        "/etcdserverpb.KV/Put" => Inbound::unary::<etcd::PutRequest>,
        "/etcdserverpb.KV/DeleteRange" => Inbound::unary::<etcd::DeleteRangeRequest>,
        "/etcdserverpb.KV/Txn" => Inbound::unary::<etcd::TxnRequest>,
        "/etcdserverpb.KV/Compact" => Inbound::unary::<etcd::CompactionRequest>,
        "/etcdserverpb.Watch/Watch" => |inbound| inbound.etcd_watch().boxed(),
        "/etcdserverpb.Lease/LeaseGrant" => Inbound::unary::<etcd::LeaseGrantRequest>,
        "/etcdserverpb.Lease/LeaseRevoke" => Inbound::unary::<etcd::LeaseRevokeRequest>,
        "/etcdserverpb.Lease/LeaseKeepAlive" => |inbound| inbound.keep_alive().boxed(),
        "/etcdserverpb.Lease/LeaseTimeToLive" => Inbound::unary::<etcd::LeaseTimeToLiveRequest>,
        "/etcdserverpb.Lease/LeaseLeases" => Inbound::unary::<etcd::LeaseLeasesRequest>,
        "/etcdserverpb.Cluster/MemberList" => Inbound::unary::<etcd::MemberListRequest>,
        "/etcdserverpb.Maintenance/Alarm" => Inbound::unary::<etcd::AlarmRequest>,
        "/etcdserverpb.Maintenance/Status" => Inbound::unary::<etcd::StatusRequest>,
        AUTHENTICATE => Inbound::unary::<etcd::AuthenticateRequest>,
        "/v3lockpb.Lock/Lock" => Inbound::unary::<lock::LockRequest>,
        "/v3lockpb.Lock/Unlock" => Inbound::unary::<lock::UnlockRequest>,
        "/v3electionpb.Election/Campaign" => Inbound::unary::<election::CampaignRequest>,
        "/v3electionpb.Election/Proclaim" => Inbound::unary::<election::ProclaimRequest>,
        "/v3electionpb.Election/Leader" => Inbound::unary::<election::LeaderRequest>,
        "/v3electionpb.Election/Resign" => Inbound::unary::<election::ResignRequest>,
        "/v3electionpb.Election/Observe" => |inbound| {
            async {
                let request = inbound.one().await?;
                inbound.session.observe(request).await
            }
            .boxed()
        },
        _ => return None,
    })
}

pub(crate) async fn serve(
    listener: Box<dyn Listener>,
    api: Arc<Api>,
    names: OwnNames,
) -> Result<(), crate::Error> {
    let (gateway, for_grpc) = (Arc::new(Gateway::new(&api, names)), api.clone());
    let answer = move |request| match (is_grpc(&request), gateway.clone(), for_grpc.clone()) {
        (true, _, api) => {
            async move { call(&api, request).await.unwrap_or_else(Status::into_http) }.boxed()
        }
        (false, gateway, _) => async move { gateway.serve(request).await }.boxed(),
    };
    grpc::serve_port(listener, Port::Etcd, &api, answer).await
}

async fn call(api: &Arc<Api>, request: Request<Body>) -> Result<Response<Body>, Status> {
    let path = request.uri().path();
    let route = route(path).ok_or_else(|| unserved::refusal(path))?;
    let session = session(api, path, request.headers(), request.extensions());
    grpc::answer(
        session.await.map_err(ApiError::into_etcd_status)?,
        request,
        route,
        ApiError::into_etcd_status,
    )
    .await
}

/// Authenticates the caller, unless this is the call that asks for a token.
fn session<'a>(
    api: &'a Arc<Api>,
    path: &str,
    metadata: &HeaderMap,
    extensions: &Extensions,
) -> impl Future<Output = Result<Session, ApiError>> + use<'a> {
    let requires_leader = metadata.get("hasleader").is_some_and(|value| value == "true");
    // etcd's clients send a bare token, under either name.
    let bare = metadata.get("token").or(metadata.get(header::AUTHORIZATION));
    let token = secret(metadata).or_else(|| Some(bare?.as_bytes().into()));
    let (origin, logs_in) = (origin(extensions), path == AUTHENTICATE);
    async move {
        if requires_leader && !api.knows_a_leader() {
            return Err(Cause::NoLeader.into());
        }
        let session = if logs_in {
            api.anonymous_session(&origin)
        } else {
            api.session(&origin, token.as_deref()).await
        };
        let mut session = session.map_err(|error| match error.kind() {
            ErrorKind::Unauthenticated if token.is_none() => Cause::NoUser.into(),
            _ => ApiError::from(error),
        })?;
        session.requires_leader = requires_leader;
        Ok(session)
    }
}
