//! The `Leases` service.

use neap_proto::v1::{self, leases_server::Leases};
use tonic::Request;

use super::{Answer, Service, kv::written};

#[tonic::async_trait]
impl Leases for Service {
    async fn grant(
        &self,
        request: Request<v1::GrantLeaseRequest>,
    ) -> Answer<v1::GrantLeaseResponse> {
        let (call, request) = self.receive(request)?;
        call.answer(request, |cx, request| {
            cx.node.leases.grant(request, &cx.caller.access, cx.deadline)
        })
        .await
    }

    async fn renew(
        &self,
        request: Request<v1::RenewLeaseRequest>,
    ) -> Answer<v1::RenewLeaseResponse> {
        let (call, request) = self.receive(request)?;
        call.answer(request, |cx, request| {
            cx.node.leases.renew(request.id.into(), &cx.caller.access, cx.deadline)
        })
        .await
    }

    async fn revoke(&self, request: Request<v1::RevokeLeaseRequest>) -> Answer<v1::WriteResponse> {
        let (call, request) = self.receive(request)?;
        let revoked = call.answer(request, |cx, request| {
            cx.node.leases.revoke(request, &cx.caller.access, cx.deadline)
        });
        Ok(revoked.await?.map(written))
    }

    async fn list(
        &self,
        request: Request<v1::ListLeasesRequest>,
    ) -> Answer<v1::ListLeasesResponse> {
        let (call, request) = self.receive(request)?;
        let page = call.answer(request, |cx, request| {
            cx.node.leases.list(request, &cx.caller.access, cx.deadline)
        });
        self.charged(page.await?)
    }
}
