//! The catalogue of faults. To add one, write it in the file of its family and list it here.
//!
//! A fault chooses its victims and its details, and a [`Backend`] carries them out on real processes or in the
//! simulator. A fault leaves the cluster broken, and [`Scene::heal`] undoes them all. So one can be laid over
//! another, and each must cope with nodes that are down already.

mod backend;
mod clock;
mod disk;
mod members;
mod network;
mod process;
mod scene;

use anyhow::Result;

pub use self::{
    backend::{Ailment, Backend, Condition, Crash, Death, Errors, Impairment, NodeId, Operation},
    process::crash_while_starting,
    scene::Scene,
};

macro_rules! faults {
    ($($name:literal, $place:ident, $needs:ident => $inject:path;)*) => {
        /// Every fault. [`Backend::faults`] has those that one back end can do.
        pub const FAULTS: &[Fault] =
            &[$(Fault { name: $name, place: Place::$place, needs: Needs::$needs }),*];

        impl Fault {
            /// Returns false if the fault found nothing to act on.
            pub async fn inject(self, scene: &mut Scene<impl Backend>) -> Result<bool> {
                match self.name {
                    $($name => $inject(scene).await,)*
                    name => anyhow::bail!("there is no fault {name}"),
                }
            }
        }
    };
}

faults! {
    "kill", Any, Nothing => process::kill;
    "kill-all", Any, Nothing => process::kill_all;
    "terminate", First, Nothing => process::terminate;
    "freeze", Any, Nothing => process::freeze;
    "power-loss", Any, Volumes => process::cut_power;
    "power-loss-all", Any, Volumes => process::cut_all_power;
    "crash-at-disk-operation", Any, SickDisks => process::crash_at_disk_operation;
    "power-loss-after-restart", Any, Volumes => process::cut_power_after_restart;
    "crash-in-election", Any, SickDisks => process::crash_in_election;
    "partition", Any, Nothing => network::partition;
    "one-way-partition", Any, Nothing => network::one_way;
    "partial-partition", Any, Nothing => network::partial;
    "delay", Any, Nothing => network::delay;
    "slow-link", Any, Nothing => network::slow;
    "lost-replies", Any, Nothing => network::lose_replies;
    "broken-connections", Any, Nothing => network::break_connections;
    "replace-member", First, Nothing => members::replace;
    "change-members", Last, Nothing => members::replace_meanwhile;
    "transfer-leader", First, Nothing => members::transfer_leader;
    "lead-comes-back", Any, SickDisks => members::lead_comes_back;
    "slow-disk", Any, SickDisks => disk::slow;
    "hung-disk", Any, SickDisks => disk::hang;
    "disk-errors", Any, SickDisks => disk::fail;
    "full-disk", Any, Volumes => disk::fill;
    "damaged-state", Any, Nothing => disk::damage;
    "clock-skew", First, FakeClocks => clock::skew;
    "clock-jumps", Any, FakeClocks => clock::jump;
    "clocks-go-back", Any, FakeClocks => clock::go_back;
}

/// One way to break a cluster.
#[derive(Clone, Copy)]
pub struct Fault {
    pub name: &'static str,
    pub place: Place,
    pub needs: Needs,
}

/// Where a fault stands in an episode, if the back end is [orderly](Backend::IS_ORDERLY).
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Place {
    Any,
    /// The fault makes demands of a working cluster, so it is never laid over another.
    First,
    /// The fault is always laid over another.
    Last,
}

/// What a node must be set up with for a fault. A simulated node has all of these.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Needs {
    Nothing,
    /// A library between the node and its disk, which takes Linux.
    SickDisks,
    /// libfaketime.
    FakeClocks,
    /// A filesystem of its own, which takes root.
    Volumes,
}
