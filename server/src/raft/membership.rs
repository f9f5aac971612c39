//! Who may be a member.
//!
//! A member is a node id bound to one data directory, by the directory's random *instance* number.
//! The binding is in the replicated membership and is never changed, so a node that has lost its
//! directory, and with it the memory of its votes, cannot come back under its old id.

use std::collections::BTreeMap;

use openraft::{ChangeMembers, Precondition, async_runtime::WatchReceiver};

use super::{Raft, types::Member};
use crate::{Error, NodeId, pb::admission::Verdict};

impl Raft {
    /// Starts a new cluster's log, unless this node's log has begun.
    pub async fn found(&self, members: BTreeMap<NodeId, Member>) -> Result<(), Error> {
        if !self.core.is_initialized().await.map_err(Error::fault)? {
            self.core.initialize(members).await.map_err(Error::fault)?;
        }
        Ok(())
    }

    /// Whether `id` was a member and has been removed.
    pub fn is_retired(&self, id: NodeId) -> bool {
        self.replica.position.borrow().retired.contains(&id.get())
    }

    /// Decides whether the data directory `instance` may be node `id`. Any node can repeat a decision;
    /// only the leader can make one, and the others answer [`Verdict::Retry`].
    pub async fn admit(&self, id: NodeId, instance: u64) -> Verdict {
        if self.is_retired(id) {
            return Verdict::Removed;
        }
        let metrics = self.server_metrics.borrow_watched().clone();
        let latest = &metrics.membership_config;
        // The founding membership holds before it is committed, or no quorum could form to commit it.
        let founding = latest.log_id().is_some_and(|id| id.index == 0);
        let settled = if founding { latest } else { &metrics.committed_membership_config };
        match settled.get_node(&id) {
            Some(member) if member.instance == instance => return Verdict::Admitted,
            Some(member) if member.instance != 0 => return Verdict::Taken,
            _ if self.read_index(None).await.is_err() => return Verdict::Retry,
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
}
