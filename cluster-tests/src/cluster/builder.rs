//! Chooses a cluster's size, its settings, and which of its parts can be broken.

use std::{collections::BTreeMap, path::PathBuf};

use super::{Cluster, NodeId};
use crate::{Credentials, Network, neap};

/// A cluster that is not running yet.
#[must_use]
pub struct Builder {
    size: NodeId,
    proxied: bool,
    tls: bool,
    tokens: bool,
    etcd_clients: &'static [&'static str],
    template: Template,
}

/// What every node is made from, including those that join later.
#[derive(Default)]
pub(super) struct Template {
    pub flags: BTreeMap<String, String>,
    pub binary: Option<PathBuf>,
    pub fake_clock: bool,
    pub sick_disk: bool,
    pub volume_bytes: Option<u64>,
    pub credentials: Credentials,
}

impl Builder {
    pub(super) fn new(size: NodeId) -> Self {
        // Tests share a few cores with each other. Elections should come from their faults, not
        // from a leader that was kept waiting for the CPU.
        Self {
            size,
            proxied: false,
            tls: false,
            tokens: false,
            etcd_clients: &[],
            template: Template::default(),
        }
        .flag("--election-timeout", "1s")
    }

    /// Gives every node this flag of `neap serve`.
    pub fn flag(mut self, name: &str, value: &str) -> Self {
        self.template.flags.insert(name.into(), value.into());
        self
    }

    /// Leaves the election timeout at the server's default.
    pub fn default_timeouts(mut self) -> Self {
        self.template.flags.remove("--election-timeout");
        self
    }

    /// Has the nodes run another `neap` than the one under test.
    pub fn binary(mut self, path: PathBuf) -> Self {
        self.template.binary = Some(path);
        self
    }

    /// Sends the traffic between nodes through [`Cluster::network`].
    pub fn proxied(mut self) -> Self {
        self.proxied = true;
        self
    }

    /// Has the nodes require access tokens. The cluster's own clients use the root token.
    pub fn tokens(mut self) -> Self {
        self.tokens = true;
        self
    }

    /// Has the nodes require TLS as well as access tokens.
    pub fn secured(mut self) -> Self {
        self.tls = true;
        self.tokens()
    }

    /// As [`Builder::secured`], and etcd's port takes client certificates. Each name gets `certs/client-NAME.crt`.
    pub fn etcd_clients(mut self, names: &'static [&'static str]) -> Self {
        self.etcd_clients = names;
        self.secured()
    }

    /// Allows [`Node::skew_clock`](super::Node::skew_clock). It needs libfaketime.
    pub fn fake_clocks(mut self) -> Self {
        self.template.fake_clock = true;
        self
    }

    /// Allows [`Node::afflict_disk`](super::Node::afflict_disk). It needs Linux.
    pub fn sick_disks(mut self) -> Self {
        self.template.sick_disk = true;
        self
    }

    /// Gives each node a filesystem of this size, which allows [`Cluster::cut_power`] and
    /// [`Node::fill_disk`](super::Node::fill_disk). It needs root.
    pub fn volumes(mut self, bytes: u64) -> Self {
        self.template.volume_bytes = Some(bytes);
        self
    }

    /// Lays the cluster out, and leaves it to the caller to start each node.
    pub fn stopped(mut self) -> Cluster {
        let dir = tempfile::Builder::new().prefix("neap-cluster-").tempdir().expect("a directory");
        if self.tokens {
            let certs = dir.path().join("certs");
            let Credentials { ca, token } = Credentials::make(&certs);
            self.template.credentials = Credentials { ca: ca.filter(|_| self.tls), token };
            for name in self.etcd_clients {
                let made =
                    neap().args(["cert", "--etcd-client", name, "--dir"]).arg(&certs).output();
                assert!(
                    made.is_ok_and(|made| made.status.success()),
                    "cannot make a certificate for {name}"
                );
                self = self.flag(
                    "--etcd-client-ca",
                    &certs.join("etcd-client-ca.crt").display().to_string(),
                );
            }
            if !self.tls {
                self = self.flag("--insecure", "");
            }
            let files = [
                ("--root-token-file", "root.token"),
                ("--tls-cert", "node.crt"),
                ("--tls-key", "node.key"),
                ("--tls-ca", "ca.crt"),
            ];
            for (flag, file) in &files[..if self.tls { 4 } else { 1 }] {
                self = self.flag(flag, &certs.join(file).display().to_string());
            }
        }
        let network = self.proxied.then(Network::default);
        let mut cluster = Cluster { nodes: Vec::new(), network, template: self.template, dir };
        for _ in 0..self.size {
            cluster.lay_out_node();
        }
        cluster
    }

    /// Starts every node and waits until all of them serve.
    pub async fn start(self) -> Cluster {
        let mut cluster = self.stopped();
        cluster.start_all().await;
        cluster
    }
}
