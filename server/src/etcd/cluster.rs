//! What clients ask of the cluster itself: its members, its state, and an access token.

use std::net::SocketAddr;

use futures::FutureExt;
use neap_etcd_proto::{
    AlarmMember, AlarmRequest, AlarmResponse, AlarmType, AuthenticateRequest, AuthenticateResponse,
    Member, MemberListRequest, MemberListResponse, StatusRequest, StatusResponse,
    alarm_request::AlarmAction, auth_server::Auth, cluster_server::Cluster,
    maintenance_server::Maintenance,
};
use neap_proto::{ErrorKind, Result};
use tonic::{Request, Response, Status};

use super::{
    Front, VERSION,
    errors::{self, *},
    header_now,
};
use crate::{
    NodeId,
    ids::TokenId,
    node::Node,
    rpc::{Answer, Context},
};

#[tonic::async_trait]
impl Cluster for Front {
    async fn member_list(&self, request: Request<MemberListRequest>) -> Answer<MemberListResponse> {
        self.answer(request, |cx, request| members(cx, request.linearizable).boxed()).await
    }
}

#[tonic::async_trait]
impl Maintenance for Front {
    async fn alarm(&self, request: Request<AlarmRequest>) -> Answer<AlarmResponse> {
        if request.get_ref().action != i32::from(AlarmAction::Get) {
            return Err(Status::unimplemented(
                "neap: alarms come and go by themselves; see `neap status`",
            ));
        }
        self.answer(request, |cx, request| {
            let mut alarms = alarms(cx.node);
            alarms
                .retain(|alarm| request.alarm() == AlarmType::None || alarm.alarm == request.alarm);
            async { Ok(AlarmResponse { header: header_now(cx.node), alarms }) }.boxed()
        })
        .await
    }

    async fn status(&self, request: Request<StatusRequest>) -> Answer<StatusResponse> {
        self.answer(request, |cx, _| status(cx.node).map(Ok).boxed()).await
    }
}

#[tonic::async_trait]
impl Auth for Front {
    /// The password is an access token's secret, and comes back as the token. The name does not count.
    async fn authenticate(
        &self,
        request: Request<AuthenticateRequest>,
    ) -> Answer<AuthenticateResponse> {
        let (from, token) =
            (request.extensions().get::<SocketAddr>(), request.get_ref().password.clone());
        match self.service.authenticate(Some(token.clone().into()), from).await {
            Ok(caller) if caller.access.id == TokenId::ANYONE => Err(AUTH_NOT_ENABLED.into()),
            Ok(_) => {
                let header = header_now(self.service.node().map_err(errors::status)?);
                Ok(Response::new(AuthenticateResponse { header, token }))
            }
            Err(error) if error.kind() == ErrorKind::Unauthenticated => Err(AUTH_FAILED.into()),
            Err(error) => Err(errors::status(error)),
        }
    }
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

fn alarms(node: &Node) -> Vec<AlarmMember> {
    let is_full =
        |id: &&NodeId| node.gossip.last_report(**id).is_some_and(|report| report.room_bytes == 0);
    let alarm = |id: &NodeId| AlarmMember { member_id: id.get(), alarm: AlarmType::Nospace.into() };
    node.cluster.view().voters.iter().filter(is_full).map(alarm).collect()
}

async fn status(node: &Node) -> StatusResponse {
    let (own, view) = (node.node_status.get().await, node.cluster.view());
    let no_leader = view.leader.is_none().then(|| NO_LEADER.2.to_owned());
    let alarms = alarms(node)
        .into_iter()
        .map(|alarm| format!("memberID:{} alarm:NOSPACE ", alarm.member_id));
    StatusResponse {
        header: header_now(node),
        version: VERSION.into(),
        db_size: own.disk_bytes as i64,
        db_size_in_use: own.disk_bytes as i64,
        leader: view.leader.map_or(0, NodeId::get),
        raft_index: node.vitals.log_indexes().end.get().saturating_sub(1).max(own.applied_index),
        raft_term: view.term,
        raft_applied_index: own.applied_index,
        errors: no_leader.into_iter().chain(alarms).collect(),
        is_learner: !view.voters.contains(&node.id),
    }
}
