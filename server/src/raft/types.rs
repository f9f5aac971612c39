//! openraft's types as Neap sets them, and their conversions to Neap's own messages. Only the
//! messages reach a disk or a socket, so openraft can be upgraded without a migration.

use std::{collections::BTreeMap, fmt, io};

use bytes::Bytes;
use openraft::{EntryPayload, impls::leader_id_adv::LeaderId, raft};

use crate::{NodeId, error::invalid, pb};

openraft::declare_raft_types!(
    pub(super) Types: D = EncodedBatch, R = Vec<pb::Outcome>, NodeId = NodeId, Node = Member,
);

pub(super) type LogId = openraft::LogId<LeaderId<u64, NodeId>>;
pub(super) type Vote = openraft::Vote<LeaderId<u64, NodeId>>;
pub(super) type Entry =
    openraft::Entry<LeaderId<u64, NodeId>, EntryPayload<EncodedBatch, NodeId, Member>>;
pub(super) type Membership = openraft::Membership<NodeId, Member>;
pub(super) type AppendRequest = raft::AppendEntriesRequest<Types>;
pub(super) type AppendResult = raft::StreamAppendResult<Types>;

/// A [`pb::Batch`]. It stays encoded until it is applied, and never shows users' data in a log line.
#[derive(Clone)]
pub(super) struct EncodedBatch(pub Bytes);

impl fmt::Display for EncodedBatch {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "batch of {} bytes", self.0.len())
    }
}

impl fmt::Debug for EncodedBatch {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

/// What the membership records about a node.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Member {
    pub address: String,
    /// The data directory that is this member; 0 until one has been admitted.
    pub instance: u64,
}

impl From<LogId> for pb::LogId {
    fn from(id: LogId) -> Self {
        Self { term: id.leader_id.term, leader: id.leader_id.node_id.get(), index: id.index }
    }
}

impl From<pb::LogId> for LogId {
    fn from(id: pb::LogId) -> Self {
        Self::new(LeaderId { term: id.term, node_id: id.leader.into() }, id.index)
    }
}

impl From<Vote> for pb::Vote {
    fn from(vote: Vote) -> Self {
        Self {
            term: vote.leader_id.term,
            candidate: vote.leader_id.node_id.get(),
            won: vote.committed,
        }
    }
}

impl pb::Vote {
    /// A node's vote only ever moves to one with a greater rank.
    pub(super) fn rank(&self) -> (u64, u64, bool) {
        (self.term, self.candidate, self.won)
    }
}

impl From<pb::Vote> for Vote {
    fn from(vote: pb::Vote) -> Self {
        let leader_id = LeaderId { term: vote.term, node_id: vote.candidate.into() };
        Self { leader_id, committed: vote.won }
    }
}

impl From<&Membership> for pb::Membership {
    fn from(membership: &Membership) -> Self {
        let voters = membership.get_joint_config().iter();
        let members = membership.nodes().map(|(id, member)| pb::Member {
            id: id.get(),
            address: member.address.clone(),
            instance: member.instance,
        });
        Self {
            voters: voters
                .map(|ids| pb::Voters { ids: ids.iter().map(|id| id.get()).collect() })
                .collect(),
            members: members.collect(),
        }
    }
}

impl TryFrom<pb::Membership> for Membership {
    type Error = io::Error;

    fn try_from(membership: pb::Membership) -> io::Result<Self> {
        if membership.voters.is_empty() {
            return Ok(Self::default());
        }
        let voters = membership
            .voters
            .into_iter()
            .map(|set| set.ids.into_iter().map(NodeId::from).collect());
        let members = membership.members.into_iter().map(|pb::Member { id, address, instance }| {
            (NodeId::from(id), Member { address, instance })
        });
        Self::new(voters.collect(), members.collect::<BTreeMap<_, _>>()).map_err(invalid)
    }
}

impl From<Entry> for pb::LogEntry {
    fn from(entry: Entry) -> Self {
        use pb::log_entry::Payload;
        let payload = match entry.payload {
            EntryPayload::Blank => None,
            EntryPayload::Normal(batch) => Some(Payload::Batch(batch.0)),
            EntryPayload::Membership(membership) => Some(Payload::Membership((&membership).into())),
        };
        Self { id: Some(entry.log_id.into()), payload }
    }
}

impl TryFrom<pb::LogEntry> for Entry {
    type Error = io::Error;

    fn try_from(entry: pb::LogEntry) -> io::Result<Self> {
        use pb::log_entry::Payload;
        let payload = match entry.payload {
            None => EntryPayload::Blank,
            Some(Payload::Batch(batch)) => EntryPayload::Normal(EncodedBatch(batch)),
            Some(Payload::Membership(membership)) => {
                EntryPayload::Membership(membership.try_into()?)
            }
        };
        Ok(Self {
            log_id: entry.id.ok_or_else(|| invalid("a log entry has no id"))?.into(),
            payload,
        })
    }
}

impl From<AppendRequest> for pb::AppendRequest {
    fn from(request: AppendRequest) -> Self {
        Self {
            vote: Some(request.vote.into()),
            previous: request.prev_log_id.map(Into::into),
            entries: request.entries.into_iter().map(Into::into).collect(),
            committed: request.leader_commit.map(Into::into),
        }
    }
}

impl TryFrom<pb::AppendRequest> for AppendRequest {
    type Error = io::Error;

    fn try_from(request: pb::AppendRequest) -> io::Result<Self> {
        Ok(Self {
            vote: request.vote.unwrap_or_default().into(),
            prev_log_id: request.previous.map(Into::into),
            entries: request.entries.into_iter().map(Entry::try_from).collect::<io::Result<_>>()?,
            leader_commit: request.committed.map(Into::into),
        })
    }
}

impl From<AppendResult> for pb::AppendReply {
    fn from(result: AppendResult) -> Self {
        let mut reply = Self::default();
        match result {
            Ok(matched) => reply.matched = matched.map(Into::into),
            Err(raft::StreamAppendError::Conflict(id)) => reply.conflict = Some(id.into()),
            Err(raft::StreamAppendError::HigherVote(vote)) => reply.higher_vote = Some(vote.into()),
        }
        reply
    }
}

impl From<pb::AppendReply> for AppendResult {
    fn from(reply: pb::AppendReply) -> Self {
        match (reply.higher_vote, reply.conflict) {
            (Some(vote), _) => Err(raft::StreamAppendError::HigherVote(vote.into())),
            (None, Some(id)) => Err(raft::StreamAppendError::Conflict(id.into())),
            (None, None) => Ok(reply.matched.map(Into::into)),
        }
    }
}
