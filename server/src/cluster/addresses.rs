//! The addresses that are in use, which may no longer be those that the membership has recorded.

use std::{net::SocketAddr, sync::Arc};

use crate::{
    Config, NodeId, config::is_wildcard, host::machine_name, raft::Cluster, transport::Peers,
};

#[derive(derive_new::new)]
pub(crate) struct Addresses {
    cluster: Arc<Cluster>,
    config: Arc<Config>,
    peers: Arc<Peers>,
}

impl Addresses {
    /// Where this node reaches member `id`, or for itself, where the others should. It is never a wildcard.
    pub fn peer_address(&self, id: NodeId) -> Option<String> {
        let view = self.cluster.view();
        let recorded = view.members.get(&id).map(|member| &member.address);
        let mut address = self.peers.address(id, recorded.or(self.config.peers.get(&id))?);
        if id != self.cluster.id {
            return Some(address.into());
        }
        // A node that was started alone recorded where it listened then.
        if let Some(bound) = &self.config.peer_listen
            && !self.config.peers.contains_key(&id)
            && address.parse::<SocketAddr>().is_ok()
            && (is_wildcard(address) || !is_wildcard(bound))
        {
            address = bound;
        }
        Some(unless_wildcard(address, machine_name))
    }

    /// Where clients reach this node.
    pub fn client_address(&self) -> String {
        self.advertised(&self.config.advertise, &self.config.listen)
    }

    /// Where etcd's clients reach this node, if they can.
    pub fn etcd_url(&self) -> Option<String> {
        Some(
            self.url(
                &self.advertised(&self.config.etcd_advertise, self.config.etcd_listen.as_ref()?),
            ),
        )
    }

    pub fn url(&self, address: &str) -> String {
        format!("http{}://{address}", if self.config.tls.is_some() { "s" } else { "" })
    }

    fn advertised(&self, given: &Option<String>, listen: &str) -> String {
        let peer_host = || {
            let address = self.peer_address(self.cluster.id)?;
            Some(address.rsplit_once(':')?.0.to_owned())
        };
        let derived = || unless_wildcard(listen, || peer_host().unwrap_or_else(machine_name));
        given.clone().unwrap_or_else(derived)
    }
}

fn unless_wildcard(address: &str, host: impl FnOnce() -> String) -> String {
    match address.rsplit_once(':').filter(|_| is_wildcard(address)) {
        Some((_, port)) => format!("{}:{port}", host()),
        None => address.into(),
    }
}
