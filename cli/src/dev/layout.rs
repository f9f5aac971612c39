//! Which ports, directories and log files the nodes of a local cluster get.

use std::{
    fs,
    net::TcpListener,
    ops::RangeInclusive,
    path::{Path, PathBuf},
};

use super::Args;
use crate::{
    failure::{Failure, Outcome},
    output,
};

const DEFAULT_NODES: u16 = 3;

pub struct Layout {
    dir: PathBuf,
    nodes: u16,
    port: u16,
    etcd_port: Option<u16>,
    pub engine: Option<neap_server::EngineKind>,
}

impl Layout {
    /// Checks `args` against the directory and the ports, and only then creates anything.
    pub fn prepare(args: Args) -> Outcome<Self> {
        let existing = existing_nodes(&args.data_dir);
        let nodes = args.nodes.or(existing).unwrap_or(DEFAULT_NODES);
        if let Some(existing) = existing.filter(|&existing| existing != nodes) {
            return Err(Failure::usage(format!(
                "{} holds a cluster of {}, not {nodes}: leave out --nodes, choose another \
                 --data-dir, or delete the directory to start afresh",
                args.data_dir.display(),
                output::count(existing.into(), "node")
            )));
        }
        if u32::from(args.port) + 2 * u32::from(nodes) - 1 > u16::MAX.into() {
            return Err(Failure::usage("--port is too high: each node takes two ports from there"));
        }
        if args.etcd_port.is_some_and(|port| port.checked_add(nodes - 1).is_none()) {
            return Err(Failure::usage(
                "--etcd-port is too high: each node takes a port from there",
            ));
        }
        let layout = Self {
            dir: args.data_dir,
            nodes,
            port: args.port,
            etcd_port: args.etcd_port,
            engine: args.engine,
        };
        layout.check_ports()?;
        // Last first: the highest directory is what records the size of the cluster.
        for dir in layout.ids().rev().map(|id| layout.data_dir(id)) {
            fs::create_dir_all(&dir)
                .map_err(|e| Failure::other(format!("cannot create {}: {e}", dir.display())))?;
        }
        Ok(layout)
    }

    pub fn ids(&self) -> RangeInclusive<u16> {
        1..=self.nodes
    }

    pub fn dir(&self) -> &Path {
        &self.dir
    }

    pub fn data_dir(&self, id: u16) -> PathBuf {
        self.dir.join(format!("node-{id}"))
    }

    pub fn log(&self, id: u16) -> PathBuf {
        self.dir.join(format!("node-{id}.log"))
    }

    pub fn client_address(&self, id: u16) -> String {
        format!("127.0.0.1:{}", self.port + 2 * (id - 1))
    }

    pub fn peer_address(&self, id: u16) -> String {
        format!("127.0.0.1:{}", self.port + 2 * (id - 1) + 1)
    }

    pub fn etcd_address(&self, id: u16) -> Option<String> {
        Some(format!("127.0.0.1:{}", self.etcd_port? + (id - 1)))
    }

    pub fn endpoints(&self) -> String {
        self.ids().map(|id| self.client_address(id)).collect::<Vec<_>>().join(",")
    }

    pub fn peers(&self) -> String {
        self.ids().map(|id| format!("{id}={}", self.peer_address(id))).collect::<Vec<_>>().join(",")
    }

    /// The nodes would find this out too, but by then another cluster on these ports might have been
    /// taken for ours.
    fn check_ports(&self) -> Outcome {
        for address in self.ids().flat_map(|id| [self.client_address(id), self.peer_address(id)]) {
            TcpListener::bind(&address).map_err(|error| {
                Failure::usage(format!(
                    "cannot listen on {address}: {error}. Stop what is using it (another `neap \
                     dev`?), or choose other ports with --port"
                ))
            })?;
        }
        Ok(())
    }
}

fn existing_nodes(dir: &Path) -> Option<u16> {
    let names = fs::read_dir(dir).ok()?.flatten().map(|entry| entry.file_name());
    let ids = names.filter_map(|name| name.to_str()?.strip_prefix("node-")?.parse().ok());
    ids.filter(|&id| id > 0).max()
}
