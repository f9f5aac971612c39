//! The calls of operators, and those on leases and feeds.

use neap_proto::{Result, v1};

use super::{Session, call::calls, inbound::Shape, kv::written};
use crate::transport::Port;

calls! {
    v1::StatusRequest => v1::StatusResponse, in ControlBytes,
        |cx, request| cx.node.status.get(request.local, cx.deadline).await;
    v1::ActivityRequest => v1::ActivityResponse, in ControlBytes,
        |cx, _| cx.node.overview.usage(&cx.caller.access).await;
    v1::CollectRequest => v1::CollectResponse, in ControlBytes,
        |cx, _| cx.node.collector.collect(cx.deadline).await?;
    v1::ConfigureRequest => v1::ConfigureResponse, in ControlBytes,
        |cx, request| cx.node.history.configure(request, cx.deadline).await?;
    v1::ChangeMembersRequest => v1::ChangeMembersResponse, in ControlBytes,
        |cx, request| v1::ChangeMembersResponse { leader: cx.node.members.change(request, cx.deadline).await?.get() };
    v1::VerifyRequest => v1::VerifyResponse, in ControlBytes,
        |cx, _| cx.node.verifier.verify(cx.caller, cx.deadline).await?;
    // The entries are inside the step, or for a replay inside its field 3.
    v1::RestoreRequest => v1::WriteResponse, shaped Shape(|_| Some(Shape(|tag| (tag == 3).then_some(Shape::FLAT)))),
        |cx, request| written(cx.node.restorer.restore(request, cx.caller, cx.deadline).await?);
    v1::CreateTokenRequest => v1::WriteResponse, in ControlBytes,
        |cx, request| written(cx.node.tokens.create(request, cx.caller, cx.deadline).await?);
    v1::ListTokensRequest => v1::ListTokensResponse, in ControlBytes,
        |cx, _| cx.node.tokens.list(cx.deadline).await?;
    v1::RevokeTokenRequest => v1::WriteResponse, in ControlBytes,
        |cx, request| written(cx.node.tokens.revoke(request, cx.caller, cx.deadline).await?);
    v1::ListTransactionsRequest => v1::ListTransactionsResponse, in ControlBytes,
        |cx, _| cx.node.open_transactions.list(cx.deadline).await;
    v1::AbortTransactionRequest => v1::AbortTransactionResponse, in ControlBytes, |cx, request| {
        v1::AbortTransactionResponse { found: cx.node.open_transactions.abort(&request.id, cx.deadline).await? }
    };

    v1::GrantLeaseRequest => v1::GrantLeaseResponse, in ControlBytes,
        |cx, request| cx.node.leases.grant(request, cx.caller, cx.deadline).await?;
    v1::RenewLeaseRequest => v1::RenewLeaseResponse, in ControlBytes,
        |cx, request| cx.node.leases.renew(request.id.into(), &cx.caller.access, cx.deadline).await?;
    v1::RevokeLeaseRequest => v1::WriteResponse, in ControlBytes,
        |cx, request| written(cx.node.leases.revoke(request, cx.caller, cx.deadline).await?);
    v1::ListLeasesRequest => v1::ListLeasesResponse, in ControlBytes,
        |cx, request| cx.afford(cx.node.leases.list(request, &cx.caller.access, cx.deadline).await?)?;

    v1::CreateFeedRequest => v1::WriteResponse, in ControlBytes,
        |cx, request| written(cx.node.feeds.create(request, cx.caller, cx.deadline).await?);
    v1::DeleteFeedRequest => v1::WriteResponse, in ControlBytes,
        |cx, request| written(cx.node.feeds.delete(request, cx.caller, cx.deadline).await?);
    v1::ListFeedsRequest => v1::ListFeedsResponse, in ControlBytes,
        |cx, request| cx.afford(cx.node.feeds.list(request, cx.caller, cx.deadline).await?)?;
}

impl Session {
    pub fn check_may_monitor(&self) -> Result<()> {
        self.caller.access.monitor().map_err(|error| self.refuse(error))
    }

    /// In the OpenMetrics text format.
    pub async fn metrics(&self) -> Result<String> {
        self.check_may_monitor()?;
        let open = |port: Port| self.api.connections[port as usize].count();
        Ok(self
            .node
            .metrics
            .render([open(Port::Clients) + open(Port::Etcd), open(Port::Peers)])
            .await)
    }

    /// All that the status page shows.
    pub async fn overview(&self) -> Result<serde_json::Value> {
        self.check_may_monitor()?;
        Ok(self.node.overview.get(&self.caller.access).await)
    }
}
