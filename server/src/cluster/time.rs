//! Cluster time, as this node knows it. [`crate::clock`] says what that is.

use std::sync::Arc;

use neap_proto::{Error, Result, Timestamp};
use tokio::time::Instant;

use super::retry::retry;
use crate::{NodeId, clock::Clock, raft::Cluster, replica::Replica};

pub(crate) struct ClusterTime {
    cluster: Arc<Cluster>,
    replica: Arc<Replica>,
    clock: Clock,
}

impl ClusterTime {
    pub(crate) fn new(cluster: &Arc<Cluster>, replica: &Arc<Replica>) -> Arc<Self> {
        Arc::new(Self {
            cluster: cluster.clone(),
            replica: replica.clone(),
            clock: Clock::new(cluster.id),
        })
    }

    /// Records that `peer`'s wall clock showed `wall_ms` at the instant `at`.
    pub fn observe(&self, peer: NodeId, wall_ms: u64, at: std::time::Instant) {
        self.clock.observe(peer, wall_ms, at);
    }

    /// The median of the voters' clocks, unless too few of them have been heard from.
    pub fn median_clock(&self) -> Option<Timestamp> {
        self.clock.median(&self.cluster.view().voters)
    }

    fn slewed_clock(&self) -> Timestamp {
        self.clock.slewed(
            self.cluster.view().term,
            self.replica.store().applied(),
            std::time::Instant::now(),
        )
    }

    /// Cluster time, on the same condition. It is never behind what has been applied.
    pub fn if_known(&self) -> Option<Timestamp> {
        Some(self.median_clock()?.max(self.slewed_clock()))
    }

    /// The best this node can say of the time that the next commit will have.
    pub fn now(&self) -> Timestamp {
        self.if_known().unwrap_or_else(|| self.replica.store().applied())
    }

    /// [`Self::now`], once cluster time is known: just after a start the applied timestamp may be days old.
    pub async fn once_known(&self, deadline: Instant) -> Result<Timestamp> {
        let unknown = || Error::unavailable("this node cannot reach a majority of the nodes");
        retry(deadline, || async { self.if_known().ok_or_else(unknown) }).await
    }

    /// The stamp for the next log entry, on the leader.
    pub fn stamp(&self) -> Result<Timestamp> {
        let unknown = || Error::unavailable("the leader has yet to learn cluster time");
        let now = self.if_known().ok_or_else(unknown)?;
        Ok(self.clock.stamp(self.replica.store().applied(), now))
    }
}
