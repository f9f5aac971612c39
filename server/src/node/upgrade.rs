//! The replicated switch to a newer peer protocol.
//!
//! While releases are mixed, the cluster uses only what all of them know. Once every member has said that it
//! speaks the newest protocol, the leader puts the switch in the log, and it holds from that entry on.

use neap_proto::{Error, Result};

use super::Node;
use crate::{NodeId, pb::command, transport::Protocols};

impl Node {
    /// The members that have not said that they speak `protocol`.
    fn members_without(&self, protocol: u32) -> Vec<NodeId> {
        let (mut others, heard) = (self.others(), self.reports.heard.lock());
        others.retain(|id| heard.get(id).is_none_or(|(report, _)| report.protocol < protocol));
        others
    }

    /// The switch, if it is due.
    pub(super) fn switch_to_propose(&self) -> Option<command::Kind> {
        let newest = Protocols::OWN.newest;
        (self.raft.store().protocol() < newest && self.members_without(newest).is_empty())
            .then_some(command::Kind::SwitchProtocol(newest))
    }

    /// Fails, for a call that needs `protocol`, until the cluster has switched to it.
    pub(super) fn require_protocol(&self, protocol: u32) -> Result<()> {
        if self.raft.store().protocol() >= protocol {
            return Ok(());
        }
        Err(Error::unavailable(match self.members_without(protocol).first() {
            Some(id) => format!(
                "this needs protocol {protocol} on every member: start or upgrade node {id}"
            ),
            None => format!("the cluster is about to switch to protocol {protocol}"),
        }))
    }
}
