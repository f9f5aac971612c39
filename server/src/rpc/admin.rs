//! The `Admin` service.

use futures::FutureExt;
use neap_proto::v1::{self, admin_server::Admin};
use tonic::Request;

use super::{Answer, Service};

#[tonic::async_trait]
impl Admin for Service {
    async fn status(&self, request: Request<v1::StatusRequest>) -> Answer<v1::StatusResponse> {
        self.call(request, |node, request, deadline| node.status(request.local, deadline).map(Ok))
            .await
    }

    async fn collect(&self, request: Request<v1::CollectRequest>) -> Answer<v1::CollectResponse> {
        self.call(request, |node, _, deadline| node.collect(deadline)).await
    }

    async fn configure(
        &self,
        request: Request<v1::ConfigureRequest>,
    ) -> Answer<v1::ConfigureResponse> {
        self.call(request, |node, request, deadline| node.configure(request, deadline)).await
    }

    async fn change_members(
        &self,
        request: Request<v1::ChangeMembersRequest>,
    ) -> Answer<v1::ChangeMembersResponse> {
        let changed = self
            .call(request, |node, request, deadline| node.change_members(request, deadline))
            .await?;
        Ok(changed.map(|leader| v1::ChangeMembersResponse { leader: leader.get() }))
    }

    async fn restore(&self, request: Request<v1::RestoreRequest>) -> Answer<v1::WriteResponse> {
        let done = self.call(request, |node, request, deadline| node.restore(request, deadline));
        Ok(done.await?.map(super::kv::written))
    }

    async fn verify(&self, request: Request<v1::VerifyRequest>) -> Answer<v1::VerifyResponse> {
        self.call(request, |node, _, deadline| node.verify(deadline)).await
    }
}
