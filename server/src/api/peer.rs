//! The calls that other nodes make.

use std::{sync::Arc, time::Duration};

use futures::{Stream, StreamExt, TryStreamExt, stream::BoxStream};
use neap_proto::{Error, Result};
use tokio::time::{Instant, timeout_at};
use tonic::{Status, Streaming};

use super::Api;
use crate::{
    NodeId,
    node::Node,
    pb::{self, Call, Reply, call::Kind, reply},
    replica::Replica,
    throttle::Throttle,
    transport::{CallError, Envelope, Protocols},
};

/// Another node of this cluster, for the length of one stream.
#[derive(Clone)]
pub(crate) struct Member {
    node: Arc<Node>,
    from: NodeId,
}

impl Api {
    pub fn hello(&self) -> pb::HelloResponse {
        // After a switch, a release that lacks the newer protocol must not join.
        let switched_to = self.node().map_or(0, |node| node.replica.store().protocol());
        pb::HelloResponse {
            node_id: self.id.get(),
            instance: self.instance,
            cluster_id: self.cluster_id.get().cloned().unwrap_or_default(),
            oldest_protocol: switched_to.max(Protocols::OWN.oldest),
            newest_protocol: Protocols::OWN.newest,
        }
    }

    pub async fn admit(&self, member: pb::Member) -> Result<pb::Admission> {
        Ok(pb::Admission { verdict: self.node()?.members.admit(member).await.into() })
    }

    /// The caller, if the call is from this cluster and for this node.
    pub fn member(&self, envelope: Option<Envelope>) -> Result<Member, Status> {
        static REFUSALS: Throttle = Throttle::new(Duration::from_secs(10));
        let node = self.node()?;
        let envelope = envelope.ok_or_else(|| {
            Status::invalid_argument("this is a node's peer port, which is not for clients")
        })?;
        envelope.protocols.check().map_err(|why| {
            if REFUSALS.pass().is_some() {
                tracing::warn!("refusing node {}: {why}", envelope.from);
            }
            Status::failed_precondition(why)
        })?;
        if envelope.cluster_id != node.router.cluster_id() || envelope.to != node.id {
            let (id, cluster) = (node.id, node.router.cluster_id());
            return Err(Status::failed_precondition(format!(
                "the node there is node {id} of cluster {cluster}"
            )));
        }
        Ok(Member { node: node.clone(), from: envelope.from })
    }
}

impl Member {
    pub fn append(
        self,
        requests: impl Stream<Item = pb::AppendRequest> + Send + 'static,
    ) -> Result<BoxStream<'static, Result<pb::AppendReply, Status>>> {
        Ok(self.node.raft.on_append(requests)?.map_err(Status::from).boxed())
    }

    pub async fn offer(self, offer: pb::CopyOffer) -> Result<pb::OfferReply> {
        self.node.raft.on_offer(self.from, offer).await
    }

    pub async fn open_copy(self) -> Result<pb::CopyOffer, Status> {
        let opened = self.replica_to_copy()?.open_copy().await;
        opened.map_err(|_| Status::unavailable("that node cannot give a copy of its state"))
    }

    pub async fn read_copy(self, request: pb::CopyRequest) -> Result<pb::CopyReply, Status> {
        self.replica_to_copy()?.read_copy(request).await
    }

    pub fn fetch(self) -> Result<BoxStream<'static, pb::SnapshotPart>, Status> {
        Ok(self.replica_to_copy()?.stream_copy().boxed())
    }

    fn replica_to_copy(&self) -> Result<Arc<Replica>, Status> {
        match self.node.replica.is_retired(self.from) {
            true => Err(Status::failed_precondition(format!(
                "node {} was removed from the cluster",
                self.from
            ))),
            false => Ok(self.node.replica.clone()),
        }
    }

    pub async fn install(self, parts: Streaming<pb::SnapshotPart>) -> Result<pb::Vote, Status> {
        Ok(self.node.raft.on_snapshot(parts).await?)
    }

    pub async fn answer(self, call: Call) -> Reply {
        let timeout = Duration::from_millis(call.timeout_ms.into());
        let start = Instant::now();
        // The call's own deadline comes first, so that its error can still reach the caller.
        let answer = answer_kind(&self.node, self.from, call.kind, start + timeout - timeout / 10);
        let kind = match timeout_at(start + timeout, answer).await {
            Ok(answer) => answer.unwrap_or_else(|error| reply::Kind::Error(error.into())),
            Err(_) => reply::Kind::InDoubt(pb::Empty {}),
        };
        Reply { id: call.id, kind: Some(kind) }
    }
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
        Kind::Propose(proposal) => match node.proposer.propose_forwarded(proposal, from).await {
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
        Kind::RollbackLost(request) => {
            node.transactions.roll_back_lost(&request);
            ().into()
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
