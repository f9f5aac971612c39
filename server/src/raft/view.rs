//! Who leads and who belongs, as this node last heard.

use std::{
    collections::BTreeMap,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
};

use neap_proto::v1::node_status::Role;
use openraft::{ServerState, metrics::RaftServerMetrics};
use tokio::sync::watch;

use super::types::{Member, Types};
use crate::{NodeId, pb};

/// The handle by which other parts see the cluster.
pub(crate) struct Cluster {
    /// This node's.
    pub id: NodeId,
    view: watch::Sender<Arc<View>>,
    leaders_seen: AtomicU64,
}

impl Cluster {
    pub(super) fn new(id: NodeId) -> Self {
        Self { id, view: watch::Sender::default(), leaders_seen: 0.into() }
    }

    pub(super) fn publish(&self, view: View) {
        let before = self.view();
        if let Some(leader) =
            view.leader.filter(|_| (view.leader, view.term) != (before.leader, before.term))
        {
            self.leaders_seen.fetch_add(1, Relaxed);
            tracing::info!(%leader, term = view.term, "new leader");
        }
        if view != *before {
            self.view.send_replace(Arc::new(view));
        }
    }

    /// Sets the view that this node had when it stopped, whose leader is not news.
    pub(super) fn resume(&self, view: View) {
        self.view.send_replace(Arc::new(view));
    }

    pub fn view(&self) -> Arc<View> {
        self.view.borrow().clone()
    }

    pub fn watch_view(&self) -> watch::Receiver<Arc<View>> {
        self.view.subscribe()
    }

    /// How many new leaders this node has seen since it started.
    pub fn elections(&self) -> u64 {
        self.leaders_seen.load(Relaxed)
    }
}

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
