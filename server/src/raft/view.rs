//! Who leads and who belongs, as this node last heard.

use std::collections::BTreeMap;

use neap_proto::v1::node_status::Role;
use openraft::{ServerState, metrics::RaftServerMetrics};

use super::types::{Member, Types};
use crate::{NodeId, pb};

#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct View {
    pub term: u64,
    pub role: Role,
    pub leader: Option<NodeId>,
    /// Voters and learners. Empty until a new node has been sent the log.
    pub members: BTreeMap<NodeId, Member>,
    pub voters: Vec<NodeId>,
}

impl View {
    pub(super) fn of(metrics: &RaftServerMetrics<Types>) -> Self {
        let membership = &metrics.membership_config;
        Self {
            term: metrics.vote.leader_id.term,
            role: match metrics.state {
                ServerState::Leader => Role::Leader,
                ServerState::Follower => Role::Follower,
                ServerState::Candidate => Role::Candidate,
                ServerState::Learner => Role::Learner,
                ServerState::Shutdown => Role::Unreachable,
            },
            leader: metrics.current_leader,
            members: membership.nodes().map(|(id, member)| (*id, member.clone())).collect(),
            voters: membership.voter_ids().collect(),
        }
    }

    /// Takes in a vote that is later than the one that openraft shows. A stuck disk stops openraft, which
    /// would otherwise have node `id` lead or follow as it did before, for as long as that lasts.
    pub(super) fn overtake(&mut self, id: NodeId, vote: pb::Vote) {
        let candidate = NodeId::from(vote.candidate);
        self.term = vote.term;
        self.leader = (vote.won && candidate != id).then_some(candidate);
        if self.role != Role::Learner {
            self.role = if candidate == id { Role::Candidate } else { Role::Follower };
        }
    }

    pub fn is_leader(&self) -> bool {
        self.role == Role::Leader
    }
}
