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
//! Imports point one way: `rpc` → `node` → `raft` → `mvcc` → `btree` → `engine`. `wal` and `transport`
//! lie under `raft`, `journal` under `mvcc`, and `clock` beside them. Only `raft` knows openraft.

#[cfg(test)]
mod arbitrary;
mod btree;
mod budget;
mod clock;
#[cfg(test)]
mod compatibility;
mod config;
mod credentials;
mod damage;
mod data_dir;
mod durable;
mod engine;
mod error;
mod histogram;
mod io_path;
mod journal;
mod memory;
mod mvcc;
mod node;
mod node_id;
mod raft;
mod recover;
mod rpc;
mod serve;
mod throttle;
mod transport;
mod wal;
mod watchdog;

pub use config::{Config, RootToken, TlsFiles};
pub use engine::EngineKind;
pub use error::Error;
pub use node_id::NodeId;
pub use recover::{Recovered, recover};
pub use serve::serve;

/// The private messages of `server/proto`.
#[allow(clippy::large_enum_variant)]
mod pb {
    tonic::include_proto!("neap.internal");
}

/// Runs work that waits for the disk, off the threads that serve the network.
async fn blocking<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> T {
    joined(tokio::task::spawn_blocking(work).await).await
}

async fn joined<T>(task: Result<T, tokio::task::JoinError>) -> T {
    match task {
        Ok(result) => result,
        Err(error) if error.is_panic() => std::panic::resume_unwind(error.into_panic()),
        // The runtime is shutting down, and is about to drop this task too.
        Err(_) => std::future::pending().await,
    }
}
