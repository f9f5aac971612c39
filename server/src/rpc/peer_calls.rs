//! Answers the calls that other nodes make over their links.

use std::time::Duration;

use neap_proto::{Error, Result};
use tokio::time::{Instant, timeout_at};

use crate::{
    NodeId,
    node::Node,
    pb::{self, Call, Reply, call::Kind, reply},
    transport::CallError,
};

pub async fn answer(node: &Node, from: NodeId, call: Call) -> Reply {
    let timeout = Duration::from_millis(call.timeout_ms.into());
    let start = Instant::now();
    // The call's own deadline comes first, so that its error can still reach the caller.
    let answer = answer_kind(node, from, call.kind, start + timeout - timeout / 10);
    let kind = match timeout_at(start + timeout, answer).await {
        Ok(answer) => answer.unwrap_or_else(|error| reply::Kind::Error(error.into())),
        Err(_) => reply::Kind::InDoubt(pb::Empty {}),
    };
    Reply { id: call.id, kind: Some(kind) }
}

async fn answer_kind(
    node: &Node,
    from: NodeId,
    kind: Option<Kind>,
    deadline: Instant,
) -> Result<reply::Kind> {
    let unknown =
        || Error::unavailable(format!("node {} runs a release without this call", node.id));
    if node.replica.is_retired(from) && matches!(kind, Some(Kind::Report(_) | Kind::Vote(_))) {
        return Ok(reply::Kind::Removed(pb::Empty {}));
    }
    Ok(match kind.ok_or_else(unknown)? {
        Kind::Vote(request) => reply::Kind::Vote(node.raft.on_vote(request).await?),
        Kind::Heartbeat(request) => reply::Kind::Append(node.raft.on_heartbeat(request).await?),
        Kind::HandOver(request) => node.raft.on_leadership_transfer(request).await?.into(),
        Kind::CurrentVote(_) => reply::Kind::CurrentVote(node.consensus.vote()?),
        Kind::ReadIndex(vote) => node.consensus.read_index(Some((from, vote))).await?.into(),
        Kind::Propose(proposal) => match node.proposer.propose_forwarded(proposal).await {
            Ok(outcomes) => reply::Kind::Outcomes(pb::Outcomes { outcomes }),
            Err(CallError::Lost(_)) => reply::Kind::InDoubt(pb::Empty {}),
            Err(CallError::Failed(error)) => return Err(error),
        },
        Kind::Report(report) => reply::Kind::Report(node.gossip.on_report(from, report)),
        Kind::Txn(call) => {
            let answer = node.transactions.call(
                call.token.parse()?,
                call.kind.ok_or_else(unknown)?,
                deadline,
            );
            Box::pin(answer).await.unwrap_or_else(|error| reply::Kind::TxnError(error.into()))
        }
        Kind::Holders(_) => reply::Kind::Holders(node.open_transactions.list_here()),
        Kind::Abort(number) => node.open_transactions.abort_here(number).into(),
        Kind::Activity(_) => reply::Kind::Activity(node.activity.recent()),
        Kind::Status(_) => reply::Kind::Status(node.node_status.get().await),
        Kind::AdvanceWatermark(_) => Box::pin(node.watermark.advance()).await?.into(),
        Kind::Collect(watermark) => node.collector.collect_here(watermark.into()).await?.into(),
        Kind::ChangeMembers(request) => {
            Box::pin(node.members.change_here(request, deadline)).await?.into()
        }
        Kind::Checksum(at) => {
            reply::Kind::Checksum(Box::pin(node.verifier.checksum(at.into(), deadline)).await?)
        }
        Kind::RenewLease(request) => {
            reply::Kind::Renewed(Box::pin(node.lease_keeper.renew(request, deadline)).await?)
        }
        Kind::ListLeases(request) => {
            reply::Kind::Leases(Box::pin(node.lease_keeper.list(request, deadline)).await?)
        }
        Kind::TakeTurn(request) => {
            reply::Kind::Get(Box::pin(node.turns.take_here(request, deadline)).await?)
        }
        Kind::AwaitTurnEnd(request) => Box::pin(node.turns.await_end_here(request)).await?.into(),
        Kind::EndTurns(turn_id) => {
            node.turns.end_here(turn_id);
            ().into()
        }
        Kind::Admit(member) => {
            let verdict = Box::pin(node.raft.admit(member.id.into(), member.instance)).await;
            reply::Kind::Admission(pb::Admission { verdict: verdict.into() })
        }
    })
}
