//! What clients ask of the cluster itself: its members, its state, and an access token.

use neap_etcd_proto::{
    AlarmMember, AlarmRequest, AlarmResponse, AlarmType, AuthenticateRequest, AuthenticateResponse,
    Member, MemberListRequest, MemberListResponse, StatusRequest, StatusResponse,
    alarm_request::AlarmAction,
};
use neap_proto::{ErrorKind, Result};

use super::{Cause, VERSION, header_now};
use crate::{
    NodeId,
    api::call::{Context, calls},
    ids::TokenId,
    node::Node,
};

calls! {
    MemberListRequest => MemberListResponse, in ControlBytes, |cx, request| members(cx, request.linearizable).await?;
    StatusRequest => StatusResponse, in ControlBytes, |cx, _| status(cx.node).await;
    AlarmRequest => AlarmResponse, in ControlBytes, |cx, request| {
        if request.action != i32::from(AlarmAction::Get) {
            return Err(Cause::AlarmsAreAutomatic.into());
        }
        let mut alarms = alarms(cx.node);
        alarms.retain(|alarm| request.alarm() == AlarmType::None || alarm.alarm == request.alarm);
        AlarmResponse { header: header_now(cx.node), alarms }
    };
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

fn alarms(node: &Node) -> Vec<AlarmMember> {
    let is_full =
        |id: &&NodeId| node.gossip.last_report(**id).is_some_and(|report| report.room_bytes == 0);
    let alarm = |id: &NodeId| AlarmMember { member_id: id.get(), alarm: AlarmType::Nospace.into() };
    node.cluster.view().voters.iter().filter(is_full).map(alarm).collect()
}

async fn status(node: &Node) -> StatusResponse {
    let (own, view) = (node.node_status.get().await, node.cluster.view());
    let no_leader = view.leader.is_none().then(|| Cause::NoLeader.text().to_owned());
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
