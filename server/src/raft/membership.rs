//! Who may be a member.
//!
//! A member is a node id bound to one data directory, by the directory's random *instance* number.
//! The binding is in the replicated membership and is never changed, so a node that has lost its
//! directory, and with it the memory of its votes, cannot come back under its old id.

use std::{
    collections::{BTreeMap, BTreeSet},
    time::Duration,
};

use bytes::Bytes;
use neap_proto::{Error, Result};
use openraft::{ChangeMembers, EntryPayload, Precondition, async_runtime::WatchReceiver};

use super::{
    Raft, stopped,
    types::{Member, Membership},
};
use crate::{NodeId, pb::admission::Verdict, transport::CallError};

const PROOF_CHECK_INTERVAL: Duration = Duration::from_millis(2);

/// A membership that can be edited.
#[derive(Clone, PartialEq)]
pub(crate) struct Roster {
    pub voters: BTreeSet<NodeId>,
    pub members: BTreeMap<NodeId, Member>,
}

impl Raft {
    /// Starts a new cluster's log, unless this node's log has begun.
    pub async fn bootstrap(&self, members: BTreeMap<NodeId, Member>) -> Result<(), crate::Error> {
        if !self.core.is_initialized().await.map_err(crate::Error::fault)? {
            self.core.initialize(members).await.map_err(crate::Error::fault)?;
        }
        Ok(())
    }

    /// Decides whether the data directory `instance` may be node `id`. Any node can repeat a decision;
    /// only the leader can make one, and the others answer [`Verdict::Retry`].
    pub async fn admit(&self, id: NodeId, instance: u64) -> Verdict {
        if self.replica.is_retired(id) {
            return Verdict::Removed;
        }
        let metrics = self.consensus.server_metrics.borrow_watched().clone();
        let latest = &metrics.membership_config;
        // The founding membership holds before it is committed, or no quorum could form to commit it.
        let founding = latest.log_id().is_some_and(|id| id.index == 0);
        let binding = if founding { latest } else { &metrics.committed_membership_config };
        match binding.get_node(&id) {
            Some(member) if member.instance == instance => return Verdict::Admitted,
            Some(member) if member.instance != 0 => return Verdict::Taken,
            _ if self.consensus.read_index(None).await.is_err() => return Verdict::Retry,
            _ => {}
        }
        let Some(member) = latest.get_node(&id) else {
            return Verdict::NotAMember;
        };
        if member.instance != 0 {
            return Verdict::Retry;
        }
        let bound = BTreeMap::from([(id, Member { instance, ..member.clone() })]);
        let unchanged =
            Precondition::LastMembershipLogId { last_membership_log_id: *latest.log_id() };
        match self
            .core
            .change_membership_if(ChangeMembers::SetNodes(bound), true, [unchanged])
            .await
        {
            Ok(_) => Verdict::Admitted,
            Err(_) => Verdict::Retry,
        }
    }

    /// Appends an empty entry, on the leader, and returns the members that have synced it, as soon as they are
    /// `enough`. That proves that each is up, has caught up, and has a disk that works just now.
    pub async fn prove_syncs(
        &self,
        enough: impl Fn(&BTreeSet<NodeId>) -> bool,
    ) -> BTreeSet<NodeId> {
        let index = self.log.wal.indexes().end.get();
        let synced = || -> BTreeSet<_> {
            let metrics = self.consensus.metrics.borrow_watched();
            let matched = metrics.replication.iter().flatten();
            matched
                .filter(|(_, at)| at.is_some_and(|at| at.index >= index))
                .map(|(id, _)| *id)
                .collect()
        };
        let append = async {
            // Whether it commits does not matter: the change that is wanted may be what lets it.
            if !matches!(self.consensus.propose(Bytes::new()).await, Err(CallError::Failed(_))) {
                std::future::pending().await
            }
        };
        let wait = async {
            while !enough(&synced()) {
                tokio::time::sleep(PROOF_CHECK_INTERVAL).await;
            }
        };
        let limit = self.vitals.stall_limit + 2 * self.vitals.sync_time();
        tokio::select! {
            biased;
            _ = tokio::time::timeout(limit, wait) => {}
            () = append => {}
        }
        synced()
    }

    /// Changes the membership, on the leader, by at most one voter. `edit` sees the committed
    /// membership, and its change is made only if no other comes between.
    pub async fn change_members(&self, edit: impl FnOnce(&mut Roster) -> Result<()>) -> Result<()> {
        // A deposed leader would answer from a membership that is out of date.
        let index = self.consensus.read_index(None).await?;
        self.replica.wait_until(|replica| replica.applied_index() >= Some(index)).await;
        let metrics = self.consensus.server_metrics.borrow_watched().clone();
        let current = metrics.membership_config;
        if current.log_id() != metrics.committed_membership_config.log_id() {
            return Err(Error::unavailable("another change of membership is under way"));
        }
        let before = Roster {
            voters: current.voter_ids().collect(),
            members: current.nodes().map(|(id, member)| (*id, member.clone())).collect(),
        };
        let mut roster = before.clone();
        edit(&mut roster)?;
        if roster == before {
            return Ok(());
        }
        let new = Membership::new(vec![roster.voters], roster.members).map_err(Error::internal)?;
        let unchanged =
            Precondition::LastMembershipLogId { last_membership_log_id: *current.log_id() };
        match self.core.append_membership(new, EntryPayload::Blank, [unchanged]).await {
            Ok(_) => Ok(()),
            Err(error) => Err(Error::unavailable(format!("the change was not confirmed: {error}"))),
        }
    }

    /// Starts a leadership transfer to `to`. It cannot be called off, so `to` must be live and caught up.
    pub async fn transfer_leadership(&self, to: NodeId) -> Result<()> {
        self.core.trigger().transfer_leader(to).await.map_err(stopped)
    }
}
