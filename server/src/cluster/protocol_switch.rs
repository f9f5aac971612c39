//! The replicated switch to a newer peer protocol.
//!
//! While releases are mixed, the cluster uses only what all of them know. Once every member has said that it
//! speaks the newest protocol, the leader puts the switch in the log, and it holds from that entry on.

use std::{sync::Arc, time::Duration};

use neap_proto::{Error, Result};

use super::{reports::Reports, router::Router};
use crate::{NodeId, pb::command, replica::Replica, transport::Protocols};

pub(crate) struct ProtocolSwitch {
    replica: Arc<Replica>,
    router: Arc<Router>,
    reports: Arc<Reports>,
}

impl ProtocolSwitch {
    pub(crate) fn new(
        replica: &Arc<Replica>,
        router: &Arc<Router>,
        reports: &Arc<Reports>,
    ) -> Arc<Self> {
        Arc::new(Self {
            replica: replica.clone(),
            router: router.clone(),
            reports: reports.clone(),
        })
    }

    /// The members that have not said that they speak `protocol`.
    fn members_without(&self, protocol: u32) -> Vec<NodeId> {
        let mut others = self.router.others();
        others.retain(|&id| {
            self.reports.within(Duration::MAX, id, |report| report.protocol) < Some(protocol)
        });
        others
    }

    /// Whether some member has said that it speaks only older protocols.
    pub fn has_older_member(&self, protocol: u32) -> bool {
        self.router.others().into_iter().any(|id| {
            self.reports.within(Duration::MAX, id, |report| report.protocol < protocol)
                == Some(true)
        })
    }

    /// The switch, if it is due.
    pub fn switch_to_propose(&self) -> Option<command::Kind> {
        let newest = Protocols::OWN.newest;
        (self.replica.store().protocol() < newest && self.members_without(newest).is_empty())
            .then_some(command::Kind::SwitchProtocol(newest))
    }

    /// Fails, for a call that needs `protocol`, until the cluster has switched to it.
    pub fn require_protocol(&self, protocol: u32) -> Result<()> {
        if self.replica.store().protocol() >= protocol {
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
