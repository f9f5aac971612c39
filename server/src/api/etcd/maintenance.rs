//! The `Maintenance` service, which operators' scripts call. [`snapshot`](super::snapshot) has its one stream.

use neap_etcd_proto::{
    AlarmMember, AlarmRequest, AlarmResponse, AlarmType, DefragmentRequest, DefragmentResponse,
    HashKvRequest, HashKvResponse, HashRequest, HashResponse, MoveLeaderRequest,
    MoveLeaderResponse, StatusRequest, StatusResponse, alarm_request::AlarmAction,
};
use neap_proto::{
    Error, ErrorKind, Result,
    v1::{ChangeMembersRequest, change_members_request::Change},
};

use super::{Cause, Moment, VERSION, header, header_now, pages::Hold};
use crate::{
    NodeId,
    api::{
        ApiError,
        call::{Context, calls},
    },
    node::Node,
};

calls! {
    StatusRequest => StatusResponse, in ControlBytes, |cx, _| status(cx.node).await;
    AlarmRequest => AlarmResponse, in ControlBytes, |cx, request| alarm(cx.node, request)?;
    DefragmentRequest => DefragmentResponse, in ControlBytes, |cx, _| {
        cx.node.collector.collect_here(cx.node.replica.store().watermark()).await?;
        cx.node.rewriter.rewrite_now().await?;
        DefragmentResponse { header: header_now(cx.node) }
    };
    HashKvRequest => HashKvResponse, in ControlBytes, |cx, request| hash(cx, request.revision).await?;
    HashRequest => HashResponse, in ControlBytes, |cx, _| {
        let HashKvResponse { header, hash, .. } = hash(cx, 0).await?;
        HashResponse { header, hash }
    };
    MoveLeaderRequest => MoveLeaderResponse, in ControlBytes, |cx, request| {
        let change = ChangeMembersRequest { change: Some(Change::TransferLeader(request.target_id)) };
        match cx.node.members.change(change, cx.deadline).await {
            Err(error) if error.kind() == ErrorKind::Invalid => Err(Cause::BadTransferee)?,
            moved => moved.map(|_| MoveLeaderResponse { header: header_now(cx.node) })?,
        }
    };
}

/// One for each voter that is out of space.
fn alarms(node: &Node) -> Vec<AlarmMember> {
    let is_full =
        |id: &&NodeId| node.gossip.last_report(**id).is_some_and(|report| report.room_bytes == 0);
    let alarm = |id: &NodeId| AlarmMember { member_id: id.get(), alarm: AlarmType::Nospace.into() };
    node.cluster.view().voters.iter().filter(is_full).map(alarm).collect()
}

/// An alarm lasts as long as its cause, so to disarm one only checks that it is over.
fn alarm(node: &Node, request: AlarmRequest) -> Result<AlarmResponse, ApiError> {
    let mut alarms = alarms(node);
    alarms.retain(|alarm| request.alarm() == AlarmType::None || alarm.alarm == request.alarm);
    match AlarmAction::try_from(request.action) {
        Ok(AlarmAction::Get) => {}
        Ok(AlarmAction::Deactivate)
            if alarms.iter().all(|alarm| alarm.member_id != request.member_id) =>
        {
            alarms.clear()
        }
        Ok(AlarmAction::Deactivate) => return Err(Cause::NoSpace.into()),
        _ => return Err(Cause::AlarmsAreAutomatic.into()),
    }
    Ok(AlarmResponse { header: header_now(node), alarms })
}

async fn status(node: &Node) -> StatusResponse {
    let (disk_bytes, view) = (node.replica.disk_bytes().await, node.cluster.view());
    let applied_index = node.replica.applied_index().unwrap_or_default().get();
    let no_leader = view.leader.is_none().then(|| Cause::NoLeader.text().to_owned());
    let alarms = alarms(node)
        .into_iter()
        .map(|alarm| format!("memberID:{} alarm:NOSPACE ", alarm.member_id));
    let in_use = node.replica.store().copy_bytes();
    StatusResponse {
        header: header_now(node),
        version: VERSION.into(),
        // What has yet to be checkpointed is in memory and in the log, and will be in the state's files soon.
        db_size: disk_bytes.max(in_use) as i64,
        db_size_in_use: in_use as i64,
        leader: view.leader.map_or(0, NodeId::get),
        raft_index: node.vitals.log_indexes().end.get().saturating_sub(1).max(applied_index),
        raft_term: view.term,
        raft_applied_index: applied_index,
        errors: no_leader.into_iter().chain(alarms).collect(),
        is_learner: !view.voters.contains(&node.id),
    }
}

/// The start of the checksum that `neap verify` compares, of this node's keys at a revision.
async fn hash(cx: Context<'_>, revision: i64) -> Result<HashKvResponse, ApiError> {
    let now = Moment::latest(cx).await?;
    let hash_revision = if revision > 0 { revision } else { now.revision as i64 };
    let snapshot = now.back_to(cx.node, hash_revision).await?;
    let _hold = Hold::new(cx, snapshot)?;
    let checksum = cx.node.verifier.checksum(snapshot, cx.deadline).await?.checksum;
    let hash = u32::from_str_radix(&checksum[..8], 16).map_err(Error::internal)?;
    let compact_revision =
        Some(cx.node.replica.store().compacted() as i64).filter(|&to| to > 0).unwrap_or(-1);
    Ok(HashKvResponse {
        header: header(cx.node, now.revision),
        hash,
        compact_revision,
        hash_revision,
    })
}
