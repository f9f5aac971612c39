//! Chooses a cluster's size and settings.

use std::collections::BTreeMap;

use super::{Cluster, Node, NodeId};

/// A cluster that is not running yet.
#[must_use]
pub struct Builder {
    size: NodeId,
    flags: BTreeMap<String, String>,
}

impl Builder {
    pub(super) fn new(size: NodeId) -> Self {
        // Tests share a few cores with each other. Elections should come from their faults, not
        // from a leader that was kept waiting for the CPU.
        Self { size, flags: BTreeMap::new() }.flag("--election-timeout", "1s")
    }

    /// Gives every node this flag of `neap serve`.
    pub fn flag(mut self, name: &str, value: &str) -> Self {
        self.flags.insert(name.into(), value.into());
        self
    }

    /// Lays the cluster out, and leaves it to the caller to start each node.
    pub fn stopped(self) -> Cluster {
        let dir = tempfile::Builder::new().prefix("neap-cluster-").tempdir().expect("a directory");
        let mut nodes: Vec<_> = (1..=self.size).map(|id| Node::new(id, dir.path())).collect();
        let peers: Vec<_> =
            nodes.iter().map(|node| format!("{}={}", node.id(), node.peer_address())).collect();
        let Self { flags, .. } = self.flag("--peers", &peers.join(","));
        for node in &mut nodes {
            node.flags = flags.iter().map(|(name, value)| format!("{name}={value}")).collect();
        }
        Cluster { nodes, dir }
    }

    /// Starts every node and waits until all of them serve.
    pub async fn start(self) -> Cluster {
        let mut cluster = self.stopped();
        cluster.start_all().await;
        cluster
    }
}
