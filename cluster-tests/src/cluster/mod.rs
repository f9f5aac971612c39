//! A cluster of real `neap` processes on loopback, each with its own ports, directory and log.
//!
//! Dropping it ends the processes and removes their files, unless the test failed. A node that
//! exits or panics without being told to fails the test, even if the rest carried on without it.

mod builder;
mod hardware;
mod members;
mod node;
mod observe;

use std::{
    ops::{Index, IndexMut},
    path::Path,
    thread,
};

pub use builder::Builder;
use neap_client::Client;
pub use node::{Node, NodeId};
use rustix::process::Signal;
use tempfile::TempDir;

use self::builder::Template;
use crate::{Credentials, Network, Outcome};

/// How much of each log a failed test prints, for CI machines whose files are gone by then.
const LOG_TAIL_LINES: usize = 25;

/// Indexing by [`NodeId`] gives a [`Node`].
pub struct Cluster {
    nodes: Vec<Node>,
    network: Option<Network>,
    template: Template,
    /// Last, so that the nodes' volumes are unmounted before it is removed.
    dir: TempDir,
}

impl Cluster {
    /// Describes a cluster of `size` nodes.
    pub fn of(size: NodeId) -> Builder {
        Builder::new(size)
    }

    /// Every node, running or not.
    pub fn nodes(&self) -> &[Node] {
        &self.nodes
    }

    /// Holds the nodes' logs and data, and is kept if the test fails.
    pub fn dir(&self) -> &Path {
        self.dir.path()
    }

    /// The nodes that are running and not frozen.
    pub fn up(&self) -> impl Iterator<Item = &Node> {
        self.nodes.iter().filter(|node| node.is_up())
    }

    /// Every member's client address.
    pub fn endpoints(&self) -> Vec<String> {
        self.members().map(Node::endpoint).collect()
    }

    /// Where each node serves etcd's API.
    pub fn etcd_endpoints(&self) -> Vec<String> {
        self.nodes().iter().map(Node::etcd_endpoint).collect()
    }

    /// What its own clients call it with. The files are in `certs` under [`Cluster::dir`].
    pub fn credentials(&self) -> &Credentials {
        &self.template.credentials
    }

    /// A Rust client that knows every node.
    pub async fn client(&self) -> Client {
        self.credentials().client(&self.endpoints()).await
    }

    /// A Rust client that knows only these nodes.
    pub async fn client_of(&self, ids: &[NodeId]) -> Client {
        self.credentials()
            .client(&ids.iter().map(|&id| self[id].endpoint()).collect::<Vec<_>>())
            .await
    }

    /// Runs a client command of `neap` that knows every node.
    pub async fn cli(&self, arguments: &[&str]) -> Outcome {
        self.credentials().cli(&self.endpoints(), arguments).await
    }

    /// Starts the members that are down, and waits until all serve.
    pub async fn start_all(&mut self) {
        self.nodes.iter_mut().filter(|node| !node.is_up() && !node.removed).for_each(Node::start);
        self.leader().await;
    }

    /// Has nodes that join later run the `neap` under test, whatever the first ones run.
    pub fn upgrade_new_nodes(&mut self) {
        self.template.binary = None;
    }

    /// Ends every node that is up with SIGKILL, at once.
    pub fn kill_all(&mut self) {
        // Stopping them first leaves none running while another is being reaped.
        self.up().for_each(|node| node.signal(Signal::STOP));
        self.nodes.iter_mut().for_each(Node::kill);
    }
}

impl Index<NodeId> for Cluster {
    type Output = Node;

    fn index(&self, id: NodeId) -> &Node {
        &self.nodes[id as usize - 1]
    }
}

impl IndexMut<NodeId> for Cluster {
    fn index_mut(&mut self, id: NodeId) -> &mut Node {
        &mut self.nodes[id as usize - 1]
    }
}

impl Drop for Cluster {
    fn drop(&mut self) {
        let mut crashes = Vec::new();
        for node in &mut self.nodes {
            if let Some(status) = node.reap() {
                crashes.push(format!("node {} exited by itself: {status}", node.id()));
            }
            if let Some(line) = node.log().lines().find(|line| line.contains("panicked at")) {
                crashes.push(format!("node {}: {line}", node.id()));
            }
        }
        if crashes.is_empty() && !thread::panicking() {
            return;
        }

        self.dir.disable_cleanup(true);
        for node in &self.nodes {
            let log = node.log();
            let lines: Vec<_> = log.lines().collect();
            let tail = &lines[lines.len().saturating_sub(LOG_TAIL_LINES)..];
            eprintln!("--- the end of node {}'s log ---\n{}", node.id(), tail.join("\n"));
        }
        crashes.iter().for_each(|crash| eprintln!("{crash}"));
        eprintln!("the nodes' logs and data are kept in {}", self.dir.path().display());
        assert!(thread::panicking(), "{}", crashes.join("; "));
    }
}
