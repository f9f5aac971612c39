//! Who leads and who is well, how a node joins, and how the members change.
//!
//! The [`Router`] reaches the other nodes. [`Gossip`] fills the [`Reports`], from which [`Health`] and [`Space`] draw
//! their conclusions.

mod addresses;
pub(crate) mod bootstrap;
mod divergence;
mod gossip;
mod health;
mod leadership;
mod members;
mod protocol_switch;
mod reports;
mod retry;
mod router;
mod space;
mod time;

pub(crate) use self::{
    addresses::Addresses,
    divergence::{Comparison, compare_digests},
    gossip::Gossip,
    health::{Health, LAG_LIMIT},
    leadership::Leadership,
    members::Members,
    protocol_switch::ProtocolSwitch,
    reports::Reports,
    retry::{RETRY_DELAY, retry, time_left},
    router::{Leader, Router},
    space::{DISK_BYTES_PER_BYTE, DiskUsage, ENGINE_RESERVE_BYTES, Space},
    time::ClusterTime,
};
