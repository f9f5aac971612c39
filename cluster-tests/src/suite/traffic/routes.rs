//! How callers reach the nodes: through a proxy for each, where replies can be lost.
//!
//! A client that fails over soon leaves a broken node, and would never see it misbehave. So half of
//! the callers know one node only, and keep asking it while it is cut off, frozen or behind.

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use anyhow::Result;
use neap_client::Client;
use parking_lot::Mutex;

use crate::{Cluster, NodeId, PATIENCE, Proxy};

/// Shorter than most faults, so that calls end with unknown outcomes.
const CALL_TIMEOUT: Duration = Duration::from_millis(1500);

#[derive(Default)]
pub struct Routes {
    proxies: Mutex<BTreeMap<NodeId, Arc<Proxy>>>,
    /// Two for each member: one that fails over from it, and one that does not.
    clients: Mutex<Vec<Client>>,
}

impl Routes {
    /// Spreads the callers afresh over the members, which must be up.
    pub async fn refresh(&self, cluster: &Cluster) -> Result<()> {
        let mut endpoints = Vec::new();
        for node in cluster.members() {
            let mut proxies = self.proxies.lock();
            endpoints
                .push(proxies.entry(node.id()).or_insert_with(|| node.proxy().into()).endpoint());
        }
        let mut clients = Vec::new();
        for _ in 0..endpoints.len() {
            for known in [&endpoints[..], &endpoints[..1]] {
                let client =
                    cluster.credentials().builder(known).timeout(PATIENCE).connect().await?;
                clients.push(client.with_timeout(CALL_TIMEOUT));
            }
            endpoints.rotate_left(1);
        }
        *self.clients.lock() = clients;
        Ok(())
    }

    /// The proxy of each node that has been a member.
    pub fn proxies(&self) -> Vec<Arc<Proxy>> {
        self.proxies.lock().values().cloned().collect()
    }

    /// Even numbers give a client that fails over.
    pub(super) fn client(&self, number: usize) -> Client {
        let clients = self.clients.lock();
        clients[number % clients.len()].clone()
    }
}
