//! Raft's ReadIndex. The read index is a log position that covers every commit anyone could have seen so far.
//!
//! It is the leader's commit position, if the node still leads. A later leader needs the votes of a
//! quorum, so it is enough that a quorum, asked after the read began, has cast no later vote. No clock
//! is involved.
//!
//! openraft's own barrier is not used. It counts replication replies as confirmations, and credits a
//! reply to the latest request with the same last entry, which may have been sent after the reply.

use std::collections::BTreeSet;

use futures::{StreamExt, stream::FuturesUnordered};
use neap_proto::{Error, Result};
use openraft::{ServerState, async_runtime::WatchReceiver};

use super::{Raft, types::Vote};
use crate::{
    NodeId,
    pb::{self, call},
};

impl Raft {
    pub fn vote(&self) -> Result<pb::Vote> {
        Ok(self.log.vote().map_err(Error::internal)?.map(Into::into).unwrap_or_default())
    }

    /// Returns a read index, on the leader. `witness` is another node's vote, read after the read began.
    pub async fn read_index(&self, witness: Option<(NodeId, pb::Vote)>) -> Result<u64> {
        let own = Vote::from(self.vote()?);
        let (state, membership) = {
            let metrics = self.server_metrics.borrow_watched();
            (metrics.state, metrics.membership_config.clone())
        };
        if state != ServerState::Leader || own.leader_id.node_id != self.id {
            return Err(self.not_leader());
        }
        // Until it commits an entry of its own, a leader does not know what earlier ones committed.
        let committed = self.log.committed().filter(|id| id.leader_id == own.leader_id);
        let index = committed.ok_or_else(|| Error::unavailable("the leader is taking over"))?.index;

        if witness.is_some() {
            self.log.commit_wanted.notify_waiters();
        }
        let confirms = |vote: pb::Vote| Vote::from(vote).leader_id <= own.leader_id;
        let mut confirmed = BTreeSet::from([self.id]);
        confirmed.extend(witness.filter(|(_, vote)| confirms(*vote)).map(|(id, _)| id));
        let is_quorum = |confirmed: &BTreeSet<NodeId>| {
            let mut sets = membership.get_joint_config().iter();
            sets.all(|voters| voters.intersection(confirmed).count() > voters.len() / 2)
        };
        if is_quorum(&confirmed) {
            return Ok(index);
        }

        let ask = async |id: NodeId| {
            let peer = self.peers.get(id, &membership.get_node(&id)?.address);
            let reply = peer
                .control
                .ask(call::Kind::CurrentVote(pb::Empty {}), self.election_timeout)
                .await;
            confirms(reply.ok()?).then_some(id)
        };
        let mut answers = FuturesUnordered::new();
        for id in membership.voter_ids().filter(|id| !confirmed.contains(id)) {
            answers.push(ask(id));
        }
        while let Some(answer) = answers.next().await {
            confirmed.extend(answer);
            if is_quorum(&confirmed) {
                return Ok(index);
            }
        }
        Err(self.no_quorum())
    }
}
