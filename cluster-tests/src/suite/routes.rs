//! How callers reach the nodes: through a proxy for each, where replies can be lost.

use std::{collections::BTreeMap, sync::Arc};

use anyhow::Result;
use neap_suite::Clients;
use parking_lot::Mutex;

use crate::{Cluster, NodeId, Proxy};

#[derive(Default)]
pub struct Routes {
    proxies: Mutex<BTreeMap<NodeId, Arc<Proxy>>>,
    pub clients: Arc<Clients>,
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
        let credentials = cluster.credentials();
        // The suite's etcd client has no TLS.
        if credentials.ca.is_none() {
            let addresses = cluster.members().map(|node| node.etcd_endpoint().parse());
            let addresses = addresses.collect::<Result<Vec<_>, _>>()?;
            self.clients.spread_etcd(addresses, credentials.token.as_deref());
        }
        self.clients.spread(endpoints, |known| cluster.credentials().builder(known)).await
    }

    /// The proxy of each node that has been a member.
    pub fn proxies(&self) -> Vec<Arc<Proxy>> {
        self.proxies.lock().values().cloned().collect()
    }
}
