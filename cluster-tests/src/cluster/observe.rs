//! Waits for a cluster to reach a state: a leader, a watermark, equal replicas.

use std::time::Duration;

use anyhow::{Context, Result, ensure};
use futures::future::try_join_all;
use neap_proto::{
    Timestamp,
    v1::{self, node_status::Role, status_response::Health},
};

use super::{Cluster, Node, NodeId};
use crate::wait_for;

impl Cluster {
    /// What each node that is up says of itself.
    pub async fn statuses(&self) -> Result<Vec<v1::NodeStatus>> {
        try_join_all(self.up().map(Node::status)).await
    }

    /// Waits until every node that is up serves linearizable reads, and one of them leads.
    pub async fn leader(&self) -> NodeId {
        wait_for("a leader that every running node follows", async || {
            self.up().for_each(Node::assert_alive);
            for node in self.up() {
                let snapshot = node.kv().now().await;
                snapshot.with_context(|| format!("node {} does not serve", node.id()))?;
            }
            let statuses = self.statuses().await?;
            let leader = statuses.iter().find(|node| node.role() == Role::Leader);
            let leader = leader.context("no node leads")?;
            ensure!(statuses.iter().all(|node| node.term == leader.term), "terms differ");
            Ok(leader.id)
        })
        .await
    }

    /// Waits for a leader, and returns it with the other nodes that are up.
    pub async fn roles(&self) -> (NodeId, Vec<NodeId>) {
        let leader = self.leader().await;
        (leader, self.up().map(Node::id).filter(|&id| id != leader).collect())
    }

    /// Waits until the status that node `asked` gives has this verdict, with all of these words in its problems.
    pub async fn wait_for_health(&self, asked: NodeId, health: Health, saying: &[&str]) {
        wait_for(&format!("the status to be {health:?}, saying {saying:?}"), async || {
            let status = self[asked].cluster_status().await?;
            let problems = status.problems.join("\n");
            let says_all = saying.iter().all(|words| problems.contains(words));
            ensure!(
                status.health() == health && says_all,
                "it is {:?}: {problems}",
                status.health()
            );
            Ok(())
        })
        .await
    }

    /// Waits until the watermark has reached `timestamp` on every node that is up.
    pub async fn wait_for_watermark(&self, timestamp: Timestamp) {
        wait_for(&format!("the watermark to reach {timestamp}"), async || {
            for node in self.statuses().await? {
                ensure!(node.watermark >= timestamp.get(), "it lags on {node:?}");
            }
            Ok(())
        })
        .await
    }

    /// Waits until every node that is up has applied the switch to this version of the peer protocol.
    pub async fn wait_for_protocol(&self, protocol: u32) {
        wait_for(&format!("the switch to protocol {protocol}"), async || {
            for node in self.up() {
                ensure!(
                    node.cluster_status().await?.protocol.max(1) == protocol,
                    "not on node {}",
                    node.id()
                );
            }
            Ok(())
        })
        .await
    }

    /// Waits until the cluster has applied a timestamp that is `age` later than `timestamp`.
    pub async fn wait_until_older(&self, timestamp: Timestamp, age: Duration) {
        wait_for(&format!("{timestamp} to be {age:?} old"), async || {
            for node in self.statuses().await? {
                ensure!(node.applied_timestamp > timestamp.saturating_add(age).get(), "{node:?}");
            }
            Ok(())
        })
        .await
    }

    /// Has every member checksum its replica at one timestamp, and fails unless all are equal.
    pub async fn verify(&self) -> Result<()> {
        let replicas = self.client().await.verify().await?.replicas;
        let ids = replicas.iter().map(|replica| replica.id);
        ensure!(ids.eq(self.members().map(Node::id)), "these are not the members: {replicas:?}");
        let agrees = |replica: &v1::verify_response::Replica| {
            replica.error.is_empty() && replica.checksum == replicas[0].checksum
        };
        ensure!(replicas.iter().all(agrees), "the replicas differ: {replicas:#?}");
        Ok(())
    }

    /// Returns all the data, after checking that each node that is up has the same in its own
    /// replica at one timestamp.
    pub async fn agreed_contents(&self) -> Vec<v1::Entry> {
        let now = self[self.leader().await].kv().now().await.expect("a snapshot");
        let request = v1::ScanRequest { at: Some(now.snapshot), ..Default::default() };
        let scans = self.up().map(async |node| {
            node.kv().entries(request.clone()).await.map(|entries| (node.id(), entries))
        });
        let mut replicas = try_join_all(scans).await.expect("every node should serve a scan");

        let (reference, agreed) = replicas.swap_remove(0);
        for (id, entries) in replicas {
            let differing = agreed.iter().zip(&entries).find(|(ours, theirs)| ours != theirs);
            let key = differing.map(|(entry, _)| &entry.key);
            assert_eq!(key, None, "nodes {reference} and {id} differ");
            assert_eq!(agreed.len(), entries.len(), "the keys on nodes {reference} and {id}");
        }
        agreed
    }
}
