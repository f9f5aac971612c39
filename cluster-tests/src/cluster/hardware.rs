//! Breaks what the nodes stand on. Each fault needs its option on the [`Builder`](super::Builder).

use std::thread;

use super::{Cluster, Node, NodeId};
use crate::{
    Ailment, Network, Proxy,
    machine::{SickDisk, Volume},
};

impl Cluster {
    /// The links between the nodes.
    pub fn network(&self) -> &Network {
        self.network.as_ref().expect("the cluster should be built with `proxied`")
    }

    /// Ends these nodes at one moment, and drops whatever they had written but not synced.
    pub fn cut_power(&mut self, ids: &[NodeId]) {
        for &id in ids {
            if self[id].is_up() {
                self[id].freeze();
            }
        }
        ids.iter().for_each(|&id| self[id].wait_until_frozen());
        self.on_volumes(ids, Volume::capture);
        ids.iter().for_each(|&id| self[id].kill());
        self.on_volumes(ids, Volume::revert);
    }

    fn on_volumes(&self, ids: &[NodeId], action: fn(&Volume)) {
        thread::scope(|scope| {
            for volume in ids.iter().map(|&id| self[id].volume()) {
                scope.spawn(move || action(volume));
            }
        });
    }
}

impl Node {
    /// A new way to this node's client port, on which replies can be lost.
    pub fn proxy(&self) -> Proxy {
        Proxy::to(self.client_port.address())
    }

    /// Sets its wall clock this far ahead of the true time, at once and across restarts.
    pub fn skew_clock(&self, seconds: i64) {
        let clock = self.clock.as_ref().expect("the cluster should be built with `fake_clocks`");
        clock.set_offset(seconds);
    }

    /// Takes all the free space of its volume but `leave_bytes`.
    pub fn fill_disk(&self, leave_bytes: u64) {
        self.volume().fill(leave_bytes);
    }

    /// Gives back what [`Node::fill_disk`] took.
    pub fn free_disk(&self) {
        self.volume().free();
    }

    /// Makes the disk sick for this part of the data directory, or with `""` for all of it, also across restarts.
    pub fn afflict_disk(&self, part: &str, ailment: Ailment) {
        self.disk().afflict(&self.data_dir().join(part), ailment);
    }

    /// Ends that. What was hanging goes on.
    pub fn cure_disk(&self) {
        self.disk().cure();
    }

    fn disk(&self) -> &SickDisk {
        self.disk.as_ref().expect("the cluster should be built with `sick_disks`")
    }

    fn volume(&self) -> &Volume {
        self.volume.as_ref().expect("the cluster should be built with `volumes`")
    }
}
