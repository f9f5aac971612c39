//! Drives clusters of real `neap` processes from outside, through the public API alone.
//!
//! - [`Cluster`] starts nodes on loopback and observes them; each [`Node`] can be killed, frozen and
//!   restarted. The [`Builder`] can also give it a [`Network`] to cut, clocks to skew, and disks
//!   that fill up, lose power, hang or fail.
//! - [`stub`] calls one node as a generated client would, without the Rust client's retries.
//! - [`http`] does the same for the HTTP API.
//! - [`Bank`] is traffic that checks its own invariants, and knows nothing of faults.
//! - [`suite`] runs random transactions under random faults, and judges their history.
//! - [`Etcd`] and [`kubernetes`] run those programs, to compare with and to serve.
//! - [`Compose`] runs the files in `deploy/` under Docker.
//! - [`wait_for`] is how a test waits: for a condition, never for a length of time.
//!
//! The nodes run the binary that `NEAP_BIN` names, or else the one that `cargo test --workspace`
//! built. A test that fails keeps its nodes' logs and data, and prints where they are.

mod bank;
mod binary;
mod cluster;
mod compose;
mod etcd;
pub mod fixture;
pub mod http;
pub mod kubernetes;
mod machine;
mod port;
mod security;
pub mod stub;
pub mod suite;

pub use bank::Bank;
pub use binary::{
    Outcome, cpu_time, last_release, memory_bytes, neap, program, run_cli, run_example,
};
pub use cluster::{Builder, Cluster, Node, NodeId};
pub use compose::Compose;
pub use etcd::{Etcd, etcdctl, etcdctl_at};
pub use machine::{Ailment, Network, Proxy, SILENT_NAME, load_sick_library};
pub use neap_suite::{PATIENCE, wait_for, within_patience};
pub use port::Port;
pub use security::{Credentials, Wire};

/// The storage engines, for tests that must pass on each.
pub const ENGINES: [&str; 2] = ["sled", "fjall"];
