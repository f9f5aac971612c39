//! Proposes entries, and finds read indexes.
//!
//! A read index (Raft's ReadIndex) is a log position that covers every commit anyone could have seen so far.
//!
//! It is the leader's commit position, if the node still leads. A later leader needs the votes of a
//! quorum, so it is enough that a quorum, asked after the read began, has cast no later vote. No clock
//! is involved.
//!
//! openraft's own barrier is not used. It counts replication replies as confirmations, and credits a
//! reply to the latest request with the same last entry, which may have been sent after the reply.

use std::{collections::BTreeSet, sync::Arc, time::Duration};

use bytes::Bytes;
use futures::{StreamExt, stream::FuturesUnordered};
use neap_proto::{Error, Result};
use openraft::{
    Instant, RaftMetrics, ServerState,
    async_runtime::WatchReceiver,
    errors::{ClientWriteError, RaftError},
    metrics::RaftServerMetrics,
    type_config::alias::WatchReceiverOf,
};

use super::{
    log::Log,
    machine::Machine,
    types::{EncodedBatch, Types, Vote},
};
use crate::{
    Config,
    ids::{LogIndex, NodeId},
    pb::{self, call},
    transport::{CallError, Peers},
};

pub(crate) struct Consensus {
    /// This node's.
    pub id: NodeId,
    pub(super) metrics: WatchReceiverOf<Types, RaftMetrics<Types>>,
    pub(super) server_metrics: WatchReceiverOf<Types, RaftServerMetrics<Types>>,
    core: openraft::Raft<Types, Machine>,
    log: Log,
    peers: Arc<Peers>,
    election_timeout: Duration,
}

impl Consensus {
    pub(super) fn new(
        config: &Config,
        core: openraft::Raft<Types, Machine>,
        log: Log,
        peers: Arc<Peers>,
    ) -> Self {
        let Config { id, election_timeout, .. } = *config;
        let (metrics, server_metrics) = (core.metrics(), core.server_metrics());
        Self { id, metrics, server_metrics, core, log, peers, election_timeout }
    }

    /// On the leader, how many entries of its log each member lacks.
    pub fn lags(&self) -> Vec<(NodeId, u64)> {
        let metrics = self.metrics.borrow_watched();
        let lag = |matched: Option<u64>| {
            metrics.last_log_index.unwrap_or(0).saturating_sub(matched.unwrap_or(0))
        };
        metrics
            .replication
            .iter()
            .flatten()
            .map(|(id, matched)| (*id, lag(matched.map(|id| id.index))))
            .collect()
    }

    pub fn vote(&self) -> Result<pb::Vote> {
        Ok(self.log.vote().map_err(Error::internal)?.map(Into::into).unwrap_or_default())
    }

    /// Returns a read index, on the leader. `witness` is another node's vote, read after the read began.
    pub async fn read_index(&self, witness: Option<(NodeId, pb::Vote)>) -> Result<LogIndex> {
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
            self.announce_commit();
        }
        let confirms = |vote: pb::Vote| Vote::from(vote).leader_id <= own.leader_id;
        let mut confirmed = BTreeSet::from([self.id]);
        confirmed.extend(witness.filter(|(_, vote)| confirms(*vote)).map(|(id, _)| id));
        let is_quorum = |confirmed: &BTreeSet<NodeId>| {
            let mut sets = membership.get_joint_config().iter();
            sets.all(|voters| voters.intersection(confirmed).count() > voters.len() / 2)
        };
        if is_quorum(&confirmed) {
            return Ok(index.into());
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
                return Ok(index.into());
            }
        }
        Err(self.no_quorum())
    }

    /// Tells the followers what is committed now, and not with the next entry, because one of them is waiting.
    pub fn announce_commit(&self) {
        self.log.commit_wanted.notify_waiters();
    }

    /// Succeeds if this node leads and has heard from a quorum lately. It guarantees nothing, but
    /// refusing early turns what would be unknown outcomes into plain failures.
    pub fn check_leading(&self) -> Result<()> {
        let metrics = self.metrics.borrow_watched();
        if !metrics.state.is_leader() {
            return Err(self.not_leader());
        }
        let alone = metrics.membership_config.voter_ids().eq([self.id]);
        let heard =
            metrics.last_quorum_acked.is_some_and(|at| at.elapsed() < 2 * self.election_timeout);
        if alone || heard { Ok(()) } else { Err(self.no_quorum()) }
    }

    /// Appends an encoded [`pb::Batch`], on the leader, and returns its outcomes once it is applied.
    pub async fn propose(&self, batch: Bytes) -> Result<Vec<pb::Outcome>, CallError> {
        match self.core.client_write(EncodedBatch(batch)).await {
            Ok(response) => Ok(response.data),
            // The one error which means that the entry was never appended.
            Err(RaftError::APIError(ClientWriteError::ForwardToLeader(_))) => {
                Err(CallError::Failed(self.not_leader()))
            }
            Err(_) => Err(CallError::Lost(self.id)),
        }
    }

    fn not_leader(&self) -> Error {
        Error::unavailable(format!("node {} is not the leader", self.id))
    }

    fn no_quorum(&self) -> Error {
        Error::unavailable(format!(
            "the leader, node {}, cannot reach a majority of the nodes",
            self.id
        ))
    }
}
