//! A node of Neap, the replicated, transactional key-value service.
//!
//! ```no_run
//! # async fn example() -> Result<(), neap_server::Error> {
//! let mut config = neap_server::Config::default();
//! config.data_dir = "/var/lib/neap".into();
//! neap_server::serve(config, async { tokio::signal::ctrl_c().await.unwrap() }).await
//! # }
//! ```
//!
//! Imports point one way, from the ways in down to the machine. `docs/architecture.md` maps the folders.

// Tests set their scenes with real files and threads.
#![cfg_attr(test, allow(clippy::disallowed_methods, clippy::disallowed_types))]

mod admin;
mod api;
#[cfg(test)]
mod arbitrary;
mod auth;
mod caller;
mod clock;
mod cluster;
#[cfg(test)]
mod compatibility;
mod config;
mod credentials;
mod error;
mod etcd;
mod feeds;
mod gc;
mod grpc;
mod histogram;
mod host;
mod http;
mod ids;
mod kv;
mod lease;
mod mvcc;
mod node;
mod peer;
mod raft;
mod recover;
mod replica;
mod watches;

mod serve;
mod snapshots;
mod storage;
mod throttle;
mod transport;
mod txn;

mod watchdog;

pub use config::{Config, RootToken, TlsFiles};
pub use error::Error;
pub use ids::NodeId;
pub use recover::{Recovered, recover};
pub use serve::serve;
pub use storage::engine::EngineKind;

/// What a simulator implements, to stand in for the machine. It may change in any release.
#[cfg(feature = "simulation")]
#[doc(hidden)]
pub mod simulation {
    pub use crate::host::{Disk, Engine, File, Lock, Open, Simulator, Work, simulate};
}

/// The private messages of `server/proto`.
#[allow(clippy::large_enum_variant)]
mod pb {
    tonic::include_proto!("neap.internal");
}
