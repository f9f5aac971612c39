//! The `Admin` service.

use futures::FutureExt;
use neap_proto::v1::{self, admin_server::Admin};
use tonic::Request;

use super::{Answer, Service, kv::written};

#[tonic::async_trait]
impl Admin for Service {
    async fn status(&self, request: Request<v1::StatusRequest>) -> Answer<v1::StatusResponse> {
        let (call, request) = self.receive(request)?;
        call.answer(request, |cx, request| cx.node.status.get(request.local, cx.deadline).map(Ok))
            .await
    }

    async fn collect(&self, request: Request<v1::CollectRequest>) -> Answer<v1::CollectResponse> {
        let (call, request) = self.receive(request)?;
        call.answer(request, |cx, _| cx.node.collector.collect(cx.deadline)).await
    }

    async fn configure(
        &self,
        request: Request<v1::ConfigureRequest>,
    ) -> Answer<v1::ConfigureResponse> {
        let (call, request) = self.receive(request)?;
        call.answer(request, |cx, request| cx.node.history.configure(request, cx.deadline)).await
    }

    async fn change_members(
        &self,
        request: Request<v1::ChangeMembersRequest>,
    ) -> Answer<v1::ChangeMembersResponse> {
        let (call, request) = self.receive(request)?;
        Ok(call
            .answer(request, |cx, request| cx.node.members.change(request, cx.deadline))
            .await?
            .map(|leader| v1::ChangeMembersResponse { leader: leader.get() }))
    }

    async fn verify(&self, request: Request<v1::VerifyRequest>) -> Answer<v1::VerifyResponse> {
        let (call, request) = self.receive(request)?;
        call.answer(request, |cx, _| cx.node.verifier.verify(cx.caller, cx.deadline)).await
    }

    async fn restore(&self, request: Request<v1::RestoreRequest>) -> Answer<v1::WriteResponse> {
        let (call, request) = self.receive(request)?;
        Ok(call
            .answer(request, |cx, request| cx.node.restorer.restore(request, cx.deadline))
            .await?
            .map(written))
    }

    async fn create_token(
        &self,
        request: Request<v1::CreateTokenRequest>,
    ) -> Answer<v1::WriteResponse> {
        let (call, request) = self.receive(request)?;
        Ok(call
            .answer(request, |cx, request| {
                cx.node.tokens.create(request, &cx.caller.access, cx.deadline)
            })
            .await?
            .map(written))
    }

    async fn list_tokens(
        &self,
        request: Request<v1::ListTokensRequest>,
    ) -> Answer<v1::ListTokensResponse> {
        let (call, request) = self.receive(request)?;
        call.answer(request, |cx, _| cx.node.tokens.list(cx.deadline)).await
    }

    async fn revoke_token(
        &self,
        request: Request<v1::RevokeTokenRequest>,
    ) -> Answer<v1::WriteResponse> {
        let (call, request) = self.receive(request)?;
        Ok(call
            .answer(request, |cx, request| {
                cx.node.tokens.revoke(request, &cx.caller.access, cx.deadline)
            })
            .await?
            .map(written))
    }

    async fn list_transactions(
        &self,
        request: Request<v1::ListTransactionsRequest>,
    ) -> Answer<v1::ListTransactionsResponse> {
        let (call, request) = self.receive(request)?;
        call.answer(request, |cx, _| cx.node.open_transactions.list(cx.deadline).map(Ok)).await
    }

    async fn abort_transaction(
        &self,
        request: Request<v1::AbortTransactionRequest>,
    ) -> Answer<v1::AbortTransactionResponse> {
        let (call, request) = self.receive(request)?;
        Ok(call
            .answer(request, |cx, request| async move {
                cx.node.open_transactions.abort(&request.id, cx.deadline).await
            })
            .await?
            .map(|found| v1::AbortTransactionResponse { found }))
    }
}
