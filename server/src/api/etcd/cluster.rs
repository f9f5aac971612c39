//! What clients ask before all else: who the members are, and an access token. Neither call needs a token.

use neap_etcd_proto::{
    AuthenticateRequest, AuthenticateResponse, Member, MemberListRequest, MemberListResponse,
};
use neap_proto::{ErrorKind, Result};

use super::{Cause, header_now};
use crate::{
    NodeId,
    api::call::{Context, calls},
    ids::TokenId,
};

calls! {
    MemberListRequest => MemberListResponse, in LoginBytes, |cx, request| members(cx, request.linearizable).await?;
    // The password is an access token's secret, and comes back as the token. The name does not count.
    AuthenticateRequest => AuthenticateResponse, in LoginBytes, |cx, AuthenticateRequest { password, .. }| {
        match cx.node.authenticator.authenticate(Some(password.as_bytes())).await {
            Ok(access) if access.id == TokenId::ANYONE => Err(Cause::AuthNotEnabled)?,
            Ok(_) => AuthenticateResponse { header: header_now(cx.node), token: password },
            Err(error) if error.kind() == ErrorKind::Unauthenticated => Err(Cause::AuthFailed)?,
            Err(error) => Err(error)?,
        }
    };
}

async fn members(cx: Context<'_>, linearizable: bool) -> Result<MemberListResponse> {
    let node = cx.node;
    if linearizable {
        node.barrier.pass(cx.deadline).await?;
    }
    let view = node.cluster.view();
    let member = |&id: &NodeId| Member {
        id: id.get(),
        name: format!("neap-{id}"),
        peer_ur_ls: node
            .addresses
            .peer_address(id)
            .iter()
            .map(|address| node.addresses.url(address))
            .collect(),
        client_ur_ls: node
            .gossip
            .last_report(id)
            .map(|report| report.etcd_url)
            .into_iter()
            .filter(|url| !url.is_empty())
            .collect(),
        is_learner: !view.voters.contains(&id),
    };
    Ok(MemberListResponse {
        header: header_now(node),
        members: view.members.keys().map(member).collect(),
    })
}
