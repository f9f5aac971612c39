//! The calls that the client makes, each named by its request message.

use futures::future::BoxFuture;
use neap_proto::v1::{admin_client::AdminClient, kv_client::KvClient, *};
use tonic::{Request, Status, Streaming, transport::Channel};

pub(crate) trait Rpc: Clone + Send + Sync + 'static {
    type Response: Send + 'static;

    fn send(
        request: Request<Self>,
        channel: Channel,
    ) -> BoxFuture<'static, Result<Self::Response, Status>>;
}

macro_rules! rpcs {
    ($($service:ident::$method:ident($request:ty) -> $response:ty;)*) => {$(
        impl Rpc for $request {
            type Response = $response;

            fn send(
                request: Request<Self>,
                channel: Channel,
            ) -> BoxFuture<'static, Result<$response, Status>> {
                Box::pin(async { Ok($service::new(channel).$method(request).await?.into_inner()) })
            }
        }
    )*};
}

rpcs! {
    KvClient::get(GetRequest) -> GetResponse;
    KvClient::multi_get(MultiGetRequest) -> MultiGetResponse;
    KvClient::scan_page(ScanRequest) -> ScanResponse;
    KvClient::write(WriteRequest) -> WriteResponse;
    KvClient::begin(BeginRequest) -> BeginResponse;
    KvClient::commit(CommitRequest) -> WriteResponse;
    KvClient::rollback(RollbackRequest) -> RollbackResponse;
    KvClient::resolve(ResolveRequest) -> ResolveResponse;
    KvClient::take_snapshot(TakeSnapshotRequest) -> TakeSnapshotResponse;
    KvClient::pin(PinRequest) -> PinResponse;
    KvClient::watch(WatchRequest) -> Streaming<WatchResponse>;
    KvClient::history(HistoryRequest) -> HistoryResponse;
    AdminClient::restore(RestoreRequest) -> WriteResponse;
    AdminClient::status(StatusRequest) -> StatusResponse;
    AdminClient::collect(CollectRequest) -> CollectResponse;
    AdminClient::configure(ConfigureRequest) -> ConfigureResponse;
    AdminClient::change_members(ChangeMembersRequest) -> ChangeMembersResponse;
    AdminClient::verify(VerifyRequest) -> VerifyResponse;
}
