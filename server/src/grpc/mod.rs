//! The client port, and gRPC as a way in. The port authenticates a call before any of its body is read.

mod frames;
mod skim;

use std::{sync::Arc, time::Duration};

use futures::FutureExt;
use neap_proto::{net::Listener, v1};
use tonic::{
    Status,
    body::Body,
    codec::CompressionEncoding::Gzip,
    codegen::http::{Request, Response, Version, header},
    service::Routes,
};
use tonic_health::{ServingStatus, server::HealthReporter};
use tower::ServiceExt;

pub(crate) use self::frames::{answer, parse_timeout};
use crate::{
    api::{Api, Inbound, Route},
    http::{Http, OwnNames, origin, secret},
    transport::Port,
};

const HEALTH_INTERVAL: Duration = Duration::from_millis(500);
/// The largest request for health or reflection, which are charged to no one.
const PROBE_BYTES: usize = 4 << 10;

fn route(path: &str) -> Option<Route> {
    Some(match path.strip_prefix("/neap.v1.")? {
        "Kv/Get" => Inbound::unary::<v1::GetRequest>,
        "Kv/MultiGet" => Inbound::unary::<v1::MultiGetRequest>,
        "Kv/Scan" => |inbound| {
            async {
                let scan = inbound.one().await?;
                inbound.session.scan(scan).await
            }
            .boxed()
        },
        "Kv/ScanPage" => Inbound::unary::<v1::ScanRequest>,
        "Kv/Put" => Inbound::unary::<v1::PutRequest>,
        "Kv/Delete" => Inbound::unary::<v1::DeleteRequest>,
        "Kv/Add" => Inbound::unary::<v1::AddRequest>,
        "Kv/Write" => Inbound::unary::<v1::WriteRequest>,
        "Kv/Begin" => Inbound::unary::<v1::BeginRequest>,
        "Kv/Commit" => Inbound::unary::<v1::CommitRequest>,
        "Kv/Rollback" => Inbound::unary::<v1::RollbackRequest>,
        "Kv/RollbackLost" => Inbound::unary::<v1::RollbackLostRequest>,
        "Kv/Resolve" => Inbound::unary::<v1::ResolveRequest>,
        "Kv/TakeSnapshot" => Inbound::unary::<v1::TakeSnapshotRequest>,
        "Kv/Pin" => Inbound::unary::<v1::PinRequest>,
        "Kv/Watch" => Inbound::unary::<v1::WatchRequest>,
        "Kv/History" => Inbound::unary::<v1::HistoryRequest>,
        "Kv/Usage" => Inbound::unary::<v1::UsageRequest>,
        "Pipeline/Exchange" => |inbound| inbound.pipeline().boxed(),
        "BatchPipeline/Exchange" => |inbound| inbound.batch_pipeline().boxed(),
        "Leases/Grant" => Inbound::unary::<v1::GrantLeaseRequest>,
        "Leases/Renew" => Inbound::unary::<v1::RenewLeaseRequest>,
        "Leases/Revoke" => Inbound::unary::<v1::RevokeLeaseRequest>,
        "Leases/List" => Inbound::unary::<v1::ListLeasesRequest>,
        "Feeds/Create" => Inbound::unary::<v1::CreateFeedRequest>,
        "Feeds/Delete" => Inbound::unary::<v1::DeleteFeedRequest>,
        "Feeds/List" => Inbound::unary::<v1::ListFeedsRequest>,
        "Admin/Status" => Inbound::unary::<v1::StatusRequest>,
        "Admin/Activity" => Inbound::unary::<v1::ActivityRequest>,
        "Admin/Collect" => Inbound::unary::<v1::CollectRequest>,
        "Admin/Configure" => Inbound::unary::<v1::ConfigureRequest>,
        "Admin/ChangeMembers" => Inbound::unary::<v1::ChangeMembersRequest>,
        "Admin/Verify" => Inbound::unary::<v1::VerifyRequest>,
        "Admin/Restore" => Inbound::unary::<v1::RestoreRequest>,
        "Admin/CreateToken" => Inbound::unary::<v1::CreateTokenRequest>,
        "Admin/ListTokens" => Inbound::unary::<v1::ListTokensRequest>,
        "Admin/RevokeToken" => Inbound::unary::<v1::RevokeTokenRequest>,
        "Admin/ListTransactions" => Inbound::unary::<v1::ListTransactionsRequest>,
        "Admin/AbortTransaction" => Inbound::unary::<v1::AbortTransactionRequest>,
        _ => return None,
    })
}

/// A web page can make a browser post any bytes to a local port, but not with this type.
pub(crate) fn is_grpc(request: &Request<Body>) -> bool {
    let content_type = request.headers().get(header::CONTENT_TYPE);
    request.version() == Version::HTTP_2
        && content_type.is_some_and(|value| value.as_bytes().starts_with(b"application/grpc"))
}

struct ClientPort {
    api: Arc<Api>,
    http: Http,
    /// Health and reflection say nothing of the data, and load balancers have no token.
    probes: Routes,
}

impl ClientPort {
    async fn grpc(&self, request: Request<Body>) -> Result<Response<Body>, Status> {
        let Some(route) = route(request.uri().path()) else {
            let Ok(response) = self.probes.clone().oneshot(request).await;
            return Ok(response);
        };
        let (origin, secret) = (origin(request.extensions()), secret(request.headers()));
        let session = self.api.session(&origin, secret.as_deref()).await?;
        answer(session, request, route, |failure| failure.error.into()).await
    }
}

pub(crate) async fn serve_clients(
    listener: Box<dyn Listener>,
    api: Arc<Api>,
    names: OwnNames,
) -> Result<(), crate::Error> {
    let (health, reporting) = health(&api).await;
    let reflection = || {
        tonic_reflection::server::Builder::configure()
            .register_encoded_file_descriptor_set(v1::DESCRIPTOR)
            .register_encoded_file_descriptor_set(tonic_health::pb::FILE_DESCRIPTOR_SET)
    };
    let v1 = reflection().build_v1().map_err(crate::Error::fault)?;
    let v1alpha = reflection().build_v1alpha().map_err(crate::Error::fault)?;
    let probes = health
        .add_service(v1.accept_compressed(Gzip).max_decoding_message_size(PROBE_BYTES))
        .add_service(v1alpha.accept_compressed(Gzip).max_decoding_message_size(PROBE_BYTES))
        .prepare();
    let port = Arc::new(ClientPort { api: api.clone(), http: Http::new(&api, names), probes });
    let answer = move |request| {
        let port = port.clone();
        match is_grpc(&request) {
            true => {
                async move { port.grpc(request).await.unwrap_or_else(Status::into_http) }.boxed()
            }
            false => async move { port.http.serve(request).await }.boxed(),
        }
    };
    tokio::select! {
        () = api.serve(listener, Port::Clients, Arc::new(answer)) => Ok(()),
        never = reporting => never,
    }
}

/// gRPC's health service, and the task that keeps it up to date, which never ends.
pub(crate) async fn health<T>(api: &Api) -> (Routes, impl Future<Output = T>) {
    let (reporter, service) = tonic_health::server::health_reporter();
    set_health(&reporter, ServingStatus::NotServing).await;
    let service = service.accept_compressed(Gzip).max_decoding_message_size(PROBE_BYTES);
    (Routes::new(service), report_health(api, reporter))
}

async fn report_health<T>(api: &Api, reporter: HealthReporter) -> T {
    let mut was_ready = false;
    loop {
        let ready = api.check_ready().await.is_ok();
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

#[cfg(test)]
mod tests {
    #[test]
    fn every_call_in_the_proto_files_has_a_route() {
        let pool = prost_reflect::DescriptorPool::decode(neap_proto::v1::DESCRIPTOR).unwrap();
        for method in pool.services().flat_map(|service| service.methods().collect::<Vec<_>>()) {
            let path = format!("/{}/{}", method.parent_service().full_name(), method.name());
            assert!(super::route(&path).is_some(), "{path}");
        }
    }
}
