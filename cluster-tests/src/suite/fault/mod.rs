//! The ways to break a cluster. To add one, write it in the file of its family and list it here.
//!
//! A fault leaves the cluster broken, and [`Scene::heal`] undoes them all. So one can be laid over
//! another, and each must cope with nodes that are down already.

mod clock;
mod disk;
mod members;
mod network;
mod process;
mod scene;
mod schedule;

use anyhow::Result;
use futures::future::LocalBoxFuture;

pub(super) use self::{
    disk::VOLUME_BYTES,
    scene::Scene,
    schedule::{Episode, Schedule},
};

/// Every fault.
pub const FAULTS: &[Fault] = &[
    Fault::new("kill", |scene| Box::pin(process::kill(scene))),
    Fault::new("kill-all", |scene| Box::pin(process::kill_all(scene))),
    Fault::new("freeze", |scene| Box::pin(process::freeze(scene))),
    Fault::new("terminate", |scene| Box::pin(process::terminate(scene))).first(),
    Fault::new("partition", |scene| Box::pin(network::partition(scene))),
    Fault::new("one-way-partition", |scene| Box::pin(network::one_way(scene))),
    Fault::new("partial-partition", |scene| Box::pin(network::partial(scene))),
    Fault::new("delay", |scene| Box::pin(network::delay(scene))),
    Fault::new("slow-link", |scene| Box::pin(network::slow(scene))),
    Fault::new("lost-replies", |scene| Box::pin(network::lose_replies(scene))),
    Fault::new("replace-member", |scene| Box::pin(members::replace(scene))).first(),
    Fault::new("transfer-leader", |scene| Box::pin(members::transfer_leader(scene))).first(),
    Fault::new("change-members", |scene| Box::pin(members::replace_meanwhile(scene))).last(),
    Fault::new("slow-disk", |scene| Box::pin(disk::slow(scene))).needing(Needs::Linux),
    Fault::new("hung-disk", |scene| Box::pin(disk::hang(scene))).needing(Needs::Linux),
    Fault::new("disk-errors", |scene| Box::pin(disk::fail(scene))).needing(Needs::Linux),
    Fault::new("clock-skew", |scene| Box::pin(clock::skew(scene))).needing(Needs::Faketime).first(),
    Fault::new("clock-jumps", |scene| Box::pin(clock::jump(scene))).needing(Needs::Faketime),
    Fault::new("full-disk", |scene| Box::pin(disk::fill(scene))).needing(Needs::Root),
    Fault::new("power-loss", |scene| Box::pin(disk::cut_power(scene))).needing(Needs::Root),
    Fault::new("power-loss-all", |scene| Box::pin(disk::cut_all_power(scene))).needing(Needs::Root),
];

type Inject = for<'a> fn(&'a mut Scene<'_>) -> LocalBoxFuture<'a, Result<()>>;

/// One way to break a cluster.
#[derive(Clone, Copy)]
pub struct Fault {
    pub name: &'static str,
    pub needs: Needs,
    place: Place,
    pub(super) inject: Inject,
}

/// Where a fault may stand in an episode.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Place {
    Any,
    /// It takes a working cluster to inject, so it is never laid over another.
    First,
    /// It is always laid over another.
    Last,
}

/// What a fault asks of the machine that runs the test.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Needs {
    Nothing,
    /// To put a library between each node and its disk.
    Linux,
    Faketime,
    /// To mount a volume for each node.
    Root,
}

impl Fault {
    const fn new(name: &'static str, inject: Inject) -> Self {
        Self { name, needs: Needs::Nothing, place: Place::Any, inject }
    }

    const fn needing(self, needs: Needs) -> Self {
        Self { needs, ..self }
    }

    const fn first(self) -> Self {
        Self { place: Place::First, ..self }
    }

    const fn last(self) -> Self {
        Self { place: Place::Last, ..self }
    }
}
