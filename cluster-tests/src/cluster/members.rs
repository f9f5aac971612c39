//! Grows and shrinks a cluster, and keeps each node's `--peers` true for its next start.

use anyhow::{Context, Result, ensure};

use super::{Cluster, Node, NodeId};

impl Cluster {
    /// The nodes that have not been removed, running or not.
    pub fn members(&self) -> impl Iterator<Item = &Node> {
        self.nodes.iter().filter(|node| !node.removed)
    }

    /// Lays out a node with the next id and `--join`. It is neither added nor started.
    pub fn new_node(&mut self) -> NodeId {
        let id = self.lay_out_node();
        self[id].set_flag("--join", "");
        id
    }

    /// The address to give `add_member` for this node.
    pub fn peer_address(&self, id: NodeId) -> String {
        match &self.network {
            Some(network) => network.shared_route(id),
            None => self[id].peer_address().to_string(),
        }
    }

    /// Adds a new node as a learner and starts it, without waiting for it to catch up.
    pub async fn add_learner(&mut self) -> Result<NodeId> {
        let db = self.client().await;
        let id = self.new_node();
        db.add_member(id, &self.peer_address(id)).await.context("adding a member")?;
        self[id].start();
        Ok(id)
    }

    /// Adds a new node, starts it and promotes it.
    pub async fn add_voter(&mut self) -> Result<NodeId> {
        let id = self.add_learner().await?;
        self.client().await.promote_member(id).await.context("promoting a member")?;
        Ok(id)
    }

    /// Removes a member. If it is up, waits for it to notice and exit.
    pub async fn remove(&mut self, id: NodeId) -> Result<()> {
        self.client().await.remove_member(id).await.context("removing a member")?;
        self.forget(id);
        if self[id].is_up() {
            let status = self[id].exited().await;
            ensure!(status.code() == Some(2), "node {id} was removed, and ended with {status}");
        }
        Ok(())
    }

    /// Notes that a node is a member no more, so that [`Cluster::start_all`] leaves it alone.
    pub fn forget(&mut self, id: NodeId) {
        self[id].removed = true;
        self.list_peers();
    }

    pub(super) fn lay_out_node(&mut self) -> NodeId {
        let id = self.nodes.len() as NodeId + 1;
        let node = Node::new(id, self.dir.path(), &self.template);
        if let Some(network) = &mut self.network {
            network.attach(id, node.peer_address());
        }
        self.nodes.push(node);
        self.list_peers();
        id
    }

    fn list_peers(&mut self) {
        let ids: Vec<_> = self.members().map(Node::id).collect();
        for &from in &ids {
            let entry = |&to: &NodeId| match &self.network {
                Some(network) if to != from => format!("{to}={}", network.route(from, to)),
                _ => format!("{to}={}", self[to].peer_address()),
            };
            let peers = ids.iter().map(entry).collect::<Vec<_>>().join(",");
            self[from].set_flag("--peers", &peers);
        }
    }
}
