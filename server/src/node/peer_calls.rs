//! Answers the calls that other nodes make over their links.

use std::time::Duration;

use neap_proto::{Error, Result};
use tokio::time::{Instant, timeout_at};

use super::{Leader, Node};
use crate::{
    NodeId,
    pb::{self, Call, Reply, admission::Verdict, call::Kind, reply},
    transport::{CallError, expect_reply},
};

const ADMIT_TIMEOUT: Duration = Duration::from_secs(2);

impl Node {
    pub async fn answer(&self, from: NodeId, call: Call) -> Reply {
        let timeout = Duration::from_millis(call.timeout_ms.into());
        let start = Instant::now();
        // The call's own deadline comes first, so that its error can still reach the caller.
        let answer = self.answer_kind(from, call.kind, start + timeout - timeout / 10);
        let kind = match timeout_at(start + timeout, answer).await {
            Ok(answer) => answer.unwrap_or_else(|error| reply::Kind::Error(error.into())),
            Err(_) => reply::Kind::InDoubt(pb::Empty {}),
        };
        Reply { id: call.id, kind: Some(kind) }
    }

    async fn answer_kind(
        &self,
        from: NodeId,
        kind: Option<Kind>,
        deadline: Instant,
    ) -> Result<reply::Kind> {
        let unknown =
            || Error::unavailable(format!("node {} runs a release without this call", self.id));
        if self.raft.is_retired(from) && matches!(kind, Some(Kind::Report(_) | Kind::Vote(_))) {
            return Ok(reply::Kind::Removed(pb::Empty {}));
        }
        Ok(match kind.ok_or_else(unknown)? {
            Kind::Vote(request) => reply::Kind::Vote(self.raft.on_vote(request).await?),
            Kind::Heartbeat(request) => reply::Kind::Append(self.raft.on_heartbeat(request).await?),
            Kind::HandOver(request) => {
                self.raft.on_hand_over(request).await.map(|()| reply::Kind::Number(0))?
            }
            Kind::CurrentVote(_) => reply::Kind::CurrentVote(self.raft.vote()?),
            Kind::ReadIndex(vote) => {
                reply::Kind::Number(self.raft.read_index(Some((from, vote))).await?)
            }
            Kind::Propose(proposal) => match self.propose_forwarded(proposal).await {
                Ok(outcomes) => reply::Kind::Outcomes(pb::Outcomes { outcomes }),
                Err(CallError::Lost(_)) => reply::Kind::InDoubt(pb::Empty {}),
                Err(CallError::Failed(error)) => return Err(error),
            },
            Kind::Report(report) => reply::Kind::Report(self.on_report(from, report)),
            Kind::Txn(call) => {
                let answer = self.txn_call_here(
                    call.token.parse()?,
                    call.kind.ok_or_else(unknown)?,
                    deadline,
                );
                Box::pin(answer).await.unwrap_or_else(|error| reply::Kind::TxnError(error.into()))
            }
            Kind::Holders(_) => reply::Kind::Holders(self.own_holders()),
            Kind::Abort(number) => reply::Kind::Number(self.abort_here(number).into()),
            Kind::Activity(_) => reply::Kind::Activity(self.activity.recent()),
            Kind::Status(_) => reply::Kind::Status(self.own_status().await),
            Kind::AdvanceWatermark(_) => {
                reply::Kind::Number(Box::pin(self.advance_watermark()).await?.get())
            }
            Kind::Collect(watermark) => {
                self.collect_here(watermark.into()).await.map(|()| reply::Kind::Number(0))?
            }
            Kind::ChangeMembers(request) => reply::Kind::Number(
                Box::pin(self.change_members_here(request, deadline)).await?.get(),
            ),
            Kind::Checksum(at) => {
                reply::Kind::Checksum(Box::pin(self.checksum(at.into(), deadline)).await?)
            }
            Kind::Admit(member) => {
                let verdict = Box::pin(self.raft.admit(member.id.into(), member.instance)).await;
                reply::Kind::Admission(pb::Admission { verdict: verdict.into() })
            }
        })
    }

    /// Answers a new data directory that asks to be a member, asking the leader if need be.
    pub async fn admit(&self, member: pb::Member) -> Verdict {
        let verdict = self.raft.admit(member.id.into(), member.instance).await;
        let (Verdict::Retry, Ok(Leader::At(leader))) = (verdict, self.leader()) else {
            return verdict;
        };
        let reply = leader.control.call(Kind::Admit(member), ADMIT_TIMEOUT).await;
        expect_reply!(reply, Admission).map_or(Verdict::Retry, |admission| admission.verdict())
    }
}
