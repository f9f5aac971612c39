//! The calls that the client makes, each named by its request message.

use futures::future::BoxFuture;
use neap_proto::v1::{
    admin_client::AdminClient, feeds_client::FeedsClient, kv_client::KvClient,
    leases_client::LeasesClient, *,
};
use tonic::{Code, Request, Status, transport::Channel};

pub(crate) trait Rpc: prost::Message + Clone + 'static {
    type Response: Send + 'static;
    const IS_WATCH: bool = false;

    fn send(
        request: Request<Self>,
        channel: Channel,
    ) -> BoxFuture<'static, Result<Self::Response, Status>>;

    /// The request as a call for a pipeline, if it and its likely response are small enough.
    fn as_small_call(&self) -> Option<call::Kind> {
        None
    }

    /// Whether the node may keep it waiting for a turn.
    fn may_wait(&self) -> bool {
        false
    }

    fn from_reply(_: reply::Kind) -> Option<Self::Response> {
        None
    }
}

/// A scan for more entries than this would most likely have to be read twice.
const SMALL_SCAN_ENTRIES: u64 = 200;

fn is_small(call: &call::Kind) -> bool {
    match call {
        call::Kind::ScanPage(scan) => (1..=SMALL_SCAN_ENTRIES).contains(&scan.limit),
        // Those that wait for a turn could fill the pipeline, and keep out the commit that they wait for.
        call::Kind::Get(get) => !get.for_update,
        _ => true,
    }
}

macro_rules! rpcs {
    ($($service:ident::$method:ident($request:ty) -> $response:ty $(, piped as $kind:ident)? $(, waits if $waits:ident)?;)*) => {$(
        impl Rpc for $request {
            type Response = $response;

            $(
                fn as_small_call(&self) -> Option<call::Kind> {
                    let fits = prost::Message::encoded_len(self) <= super::pipeline::REQUEST_BYTES;
                    fits.then(|| call::Kind::$kind(self.clone())).filter(is_small)
                }

                fn from_reply(reply: reply::Kind) -> Option<$response> {
                    if let reply::Kind::$kind(response) = reply { Some(response) } else { None }
                }
            )?

            $(
                fn may_wait(&self) -> bool {
                    self.$waits
                }
            )?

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
    KvClient::get(GetRequest) -> GetResponse, piped as Get, waits if for_update;
    KvClient::multi_get(MultiGetRequest) -> MultiGetResponse, piped as MultiGet;
    KvClient::scan_page(ScanRequest) -> ScanResponse, piped as ScanPage;
    KvClient::write(WriteRequest) -> WriteResponse, piped as Write;
    KvClient::begin(BeginRequest) -> BeginResponse;
    KvClient::commit(CommitRequest) -> WriteResponse;
    KvClient::rollback(RollbackRequest) -> RollbackResponse;
    KvClient::resolve(ResolveRequest) -> ResolveResponse;
    KvClient::take_snapshot(TakeSnapshotRequest) -> TakeSnapshotResponse, piped as TakeSnapshot;
    KvClient::pin(PinRequest) -> PinResponse;
    KvClient::history(HistoryRequest) -> HistoryResponse;
    AdminClient::restore(RestoreRequest) -> WriteResponse;
    AdminClient::status(StatusRequest) -> StatusResponse;
    AdminClient::collect(CollectRequest) -> CollectResponse;
    AdminClient::configure(ConfigureRequest) -> ConfigureResponse;
    AdminClient::change_members(ChangeMembersRequest) -> ChangeMembersResponse;
    AdminClient::verify(VerifyRequest) -> VerifyResponse;
    AdminClient::create_token(CreateTokenRequest) -> WriteResponse;
    AdminClient::list_tokens(ListTokensRequest) -> ListTokensResponse;
    AdminClient::revoke_token(RevokeTokenRequest) -> WriteResponse;
    AdminClient::list_transactions(ListTransactionsRequest) -> ListTransactionsResponse;
    AdminClient::abort_transaction(AbortTransactionRequest) -> AbortTransactionResponse;
}

/// The calls that a node of an earlier release may not have.
macro_rules! newer_rpcs {
    ($($service:ident::$method:ident($request:ty) -> $response:ty, else $missing:expr;)*) => {$(
        impl Rpc for $request {
            type Response = $response;

            fn send(
                request: Request<Self>,
                channel: Channel,
            ) -> BoxFuture<'static, Result<$response, Status>> {
                Box::pin(async {
                    match $service::new(channel).$method(request).await {
                        Err(status) if status.code() == Code::Unimplemented => $missing,
                        answer => answer.map(tonic::Response::into_inner),
                    }
                })
            }
        }
    )*};
}

fn needs_upgrade<T>() -> Result<T, Status> {
    Err(neap_proto::Error::unavailable("the node runs a release without this call: upgrade it")
        .into())
}

newer_rpcs! {
    AdminClient::activity(ActivityRequest) -> ActivityResponse, else needs_upgrade();
    KvClient::usage(UsageRequest) -> UsageResponse, else needs_upgrade();
    LeasesClient::grant(GrantLeaseRequest) -> GrantLeaseResponse, else needs_upgrade();
    LeasesClient::renew(RenewLeaseRequest) -> RenewLeaseResponse, else needs_upgrade();
    LeasesClient::revoke(RevokeLeaseRequest) -> WriteResponse, else needs_upgrade();
    LeasesClient::list(ListLeasesRequest) -> ListLeasesResponse, else Ok(ListLeasesResponse::default());
    KvClient::rollback_lost(RollbackLostRequest) -> RollbackResponse, else Ok(RollbackResponse {});
    FeedsClient::create(CreateFeedRequest) -> WriteResponse, else needs_upgrade();
    FeedsClient::delete(DeleteFeedRequest) -> WriteResponse, else needs_upgrade();
    FeedsClient::list(ListFeedsRequest) -> ListFeedsResponse, else Ok(ListFeedsResponse::default());
}
