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
    service::Routes,
};
use tower::ServiceExt;

use self::gateway::Gateway;
use crate::{
    api::{Api, ApiError, Inbound, Route, Session, etcd::Cause},
    grpc::{self, is_grpc},
    http::{OwnNames, origin, secret},
    transport::Port,
};

const AUTHENTICATE: &str = "/etcdserverpb.Auth/Authenticate";
const MEMBER_LIST: &str = "/etcdserverpb.Cluster/MemberList";

fn route(path: &str) -> Option<Route> {
    Some(match path {
        "/etcdserverpb.KV/Range" => Inbound::unary::<etcd::RangeRequest>,
        "/etcdserverpb.KV/RangeStream" => |inbound| {
            async {
                let request = inbound.one().await?;
                inbound.session.range_stream(request).await
            }
            .boxed()
        },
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
        MEMBER_LIST => Inbound::unary::<etcd::MemberListRequest>,
        "/etcdserverpb.Maintenance/Alarm" => Inbound::unary::<etcd::AlarmRequest>,
        "/etcdserverpb.Maintenance/Status" => Inbound::unary::<etcd::StatusRequest>,
        "/etcdserverpb.Maintenance/Defragment" => Inbound::unary::<etcd::DefragmentRequest>,
        "/etcdserverpb.Maintenance/Hash" => Inbound::unary::<etcd::HashRequest>,
        "/etcdserverpb.Maintenance/HashKV" => Inbound::unary::<etcd::HashKvRequest>,
        "/etcdserverpb.Maintenance/Snapshot" => Inbound::unary::<etcd::SnapshotRequest>,
        "/etcdserverpb.Maintenance/MoveLeader" => Inbound::unary::<etcd::MoveLeaderRequest>,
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
    let (health, reporting) = grpc::health(&api).await;
    let port = Arc::new(EtcdPort {
        api: api.clone(),
        gateway: Gateway::new(&api, names),
        health: health.prepare(),
    });
    let answer = move |request| match (is_grpc(&request), port.clone()) {
        (true, port) => {
            async move { port.grpc(request).await.unwrap_or_else(Status::into_http) }.boxed()
        }
        (false, port) => async move { port.gateway.serve(request).await }.boxed(),
    };
    tokio::select! {
        () = api.serve(listener, Port::Etcd, Arc::new(answer)) => Ok(()),
        never = api.note_start().then(|()| reporting) => never,
    }
}

struct EtcdPort {
    api: Arc<Api>,
    gateway: Gateway,
    health: Routes,
}

impl EtcdPort {
    async fn grpc(&self, request: Request<Body>) -> Result<Response<Body>, Status> {
        let path = request.uri().path();
        if path.starts_with("/grpc.health.") {
            let Ok(response) = self.health.clone().oneshot(request).await;
            return Ok(response);
        }
        let route = route(path).ok_or_else(|| unserved::refusal(path))?;
        let session = session(&self.api, path, request.headers(), request.extensions());
        grpc::answer(
            session.await.map_err(ApiError::into_etcd_status)?,
            request,
            route,
            ApiError::into_etcd_status,
        )
        .await
    }
}

/// Authenticates the caller, unless this is a call that clients make before they log in.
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
    let (origin, is_open) = (origin(extensions), matches!(path, AUTHENTICATE | MEMBER_LIST));
    async move {
        if requires_leader && !api.knows_a_leader() {
            return Err(Cause::NoLeader.into());
        }
        let session = if is_open {
            api.anonymous_session(&origin)
        } else {
            api.session(&origin, token.as_deref()).await
        };
        let mut session = session.map_err(|error| match error.kind() {
            ErrorKind::Unauthenticated if token.is_none() => match origin.certificate_name {
                Some(_) => Cause::UnknownCertificate.into(),
                None => Cause::NoUser.into(),
            },
            _ => ApiError::from(error),
        })?;
        session.requires_leader = requires_leader;
        Ok(session)
    }
}
