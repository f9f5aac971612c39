//! The ways to break a cluster. To add one, write it in the file of its family and list it here.
//!
//! A fault leaves the cluster broken, and [`Scene::heal`] undoes them all. Any may be laid over any other.

mod clock;
mod disk;
mod members;
mod network;
mod process;
mod scene;

use anyhow::Result;
use futures::future::LocalBoxFuture;

pub use self::{process::crash_while_starting, scene::Scene};

macro_rules! faults {
    ($($name:literal => $inject:path,)*) => {
        pub const FAULTS: &[Fault] = &[$(Fault { name: $name, inject: |scene| Box::pin($inject(scene)) }),*];
    };
}

faults! {
    "kill" => process::kill,
    "kill-all" => process::kill_all,
    "terminate" => process::terminate,
    "freeze" => process::freeze,
    "power-loss" => process::cut_power,
    "power-loss-all" => process::cut_all_power,
    "crash-at-disk-operation" => process::crash_at_disk_operation,
    "power-loss-after-restart" => process::cut_power_after_restart,
    "crash-in-election" => process::crash_in_election,
    "partition" => network::partition,
    "one-way-partition" => network::one_way,
    "partial-partition" => network::partial,
    "delay" => network::delay,
    "slow-link" => network::slow,
    "lost-replies" => network::lose_replies,
    "broken-connections" => network::break_connections,
    "replace-member" => members::replace,
    "transfer-leader" => members::transfer_leader,
    "slow-disk" => disk::slow,
    "hung-disk" => disk::hang,
    "disk-errors" => disk::fail,
    "full-disk" => disk::fill,
    "damaged-state" => disk::damage,
    "clock-skew" => clock::skew,
    "clock-jumps" => clock::jump,
    "clocks-go-back" => clock::go_back,
}

#[derive(Clone, Copy)]
pub struct Fault {
    pub name: &'static str,
    /// Returns false if it found nothing to act on.
    pub inject: for<'a> fn(&'a mut Scene) -> LocalBoxFuture<'a, Result<bool>>,
}

fn any_of<T: Copy, const N: usize>(choices: [T; N]) -> T {
    choices[rand::random_range(..N)]
}
