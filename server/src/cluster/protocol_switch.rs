//! The replicated switch to a newer peer protocol.
//!
//! While releases are mixed, the cluster uses only what all of them know. Once every member has said that it
//! speaks the newest protocol, the leader puts the switch in the log, and it holds from that entry on.
//!
//! A cluster can also be on a protocol older than any that this release speaks: a new cluster, whose empty state
//! counts as protocol 1, or one that an earlier release never switched. Then this node proposes nothing but the
//! switch, and writes wait for it. So the switch is a new cluster's first command. It goes straight to the newest
//! protocol if it can, since only then do its revisions start at 1.

use std::{sync::Arc, time::Duration};

use neap_proto::{Error, Result, Timestamp};
use prost::Message;
use tokio::time::Instant;

use super::{reports::Reports, retry::RETRY_DELAY};
use crate::{
    NodeId,
    pb::{self, command},
    raft::{Cluster, Consensus},
    replica::Replica,
    transport::Protocols,
};

/// How long a new cluster waits to hear which protocols its founders speak, before it settles for the oldest.
const FOUNDERS_PATIENCE: Duration = Duration::from_secs(5);

#[derive(derive_new::new)]
pub(crate) struct ProtocolSwitch {
    cluster: Arc<Cluster>,
    consensus: Arc<Consensus>,
    replica: Arc<Replica>,
    reports: Arc<Reports>,
}

impl ProtocolSwitch {
    /// Proposes each switch once it is due, whenever this node leads.
    pub async fn run(self: Arc<Self>) -> crate::Error {
        let started = Instant::now();
        while self.replica.store().protocol() < Protocols::OWN.newest {
            if let Some(protocol) = self.due(started.elapsed() > FOUNDERS_PATIENCE) {
                let switch = pb::Command {
                    kind: Some(command::Kind::SwitchProtocol(protocol)),
                    idempotency_key: None,
                };
                let batch = pb::Batch { stamp: 0, commands: vec![switch] };
                // After a failure the switch is still due, and applying it twice changes nothing.
                self.consensus.propose(batch.encode_to_vec().into()).await.ok();
            }
            tokio::time::sleep(RETRY_DELAY).await;
        }
        std::future::pending().await
    }

    /// The protocol to switch to now, if this node leads.
    fn due(&self, has_waited: bool) -> Option<u32> {
        let (Protocols { oldest, newest }, view) = (Protocols::OWN, self.cluster.view());
        if !view.is_leader() || self.consensus.check_leading().is_err() {
            return None;
        }
        // A node is admitted only if it speaks the cluster's protocol, so one that has yet to be is not waited for.
        let is_admitted =
            |id: &NodeId| view.members.get(id).is_some_and(|member| member.instance != 0);
        // The founder of a new cluster has already checked the protocols of the nodes that it saw.
        let is_new = self.replica.has_applied_term(view.term)
            && self.replica.store().applied() == Timestamp::ZERO;
        (oldest..=newest).rev().find(|&protocol| {
            protocol > self.replica.store().protocol()
                && (is_new && has_waited && protocol == oldest
                    || !self.members_without(protocol).iter().any(is_admitted))
        })
    }

    /// The other members that have not said that they speak `protocol`.
    fn members_without(&self, protocol: u32) -> Vec<NodeId> {
        let speaks =
            |id| self.reports.within(Duration::MAX, id, |report| report.protocol) >= Some(protocol);
        let members = &self.cluster.view().members;
        members.keys().copied().filter(|&id| id != self.cluster.id && !speaks(id)).collect()
    }

    /// Fails, for a call that needs `protocol`, until this node has applied the switch to it.
    pub fn require_protocol(&self, protocol: u32) -> Result<()> {
        if self.replica.store().protocol() >= protocol {
            return Ok(());
        }
        let own = self.cluster.id;
        Err(Error::unavailable(match self.members_without(protocol).first() {
            Some(id) => format!(
                "node {own} awaits the cluster's switch to protocol {protocol}, which every member must speak: \
                 start, upgrade or remove node {id}"
            ),
            None => format!("node {own} has yet to apply the switch to protocol {protocol}"),
        }))
    }
}
