//! The Rust client for Neap, a replicated, transactional key-value service.
//!
//! ```no_run
//! # async fn example() -> neap_client::Result<()> {
//! use neap_client::Error;
//!
//! let db = neap_client::connect(["n1:7400", "n2:7400", "n3:7400"]).await?;
//! db.put("stock/apples", "12").await?;
//!
//! // Runs again on a conflict, and commits exactly once.
//! db.transact(async |txn| {
//!     if let Some(stock) = txn.get("stock/apples").await? {
//!         txn.put("sold/apples", stock)?;
//!         txn.delete("stock/apples")?;
//!     }
//!     Ok::<_, Error>(())
//! })
//! .await?;
//! # Ok(()) }
//! ```
//!
//! Every call fails over between the endpoints until its timeout. A write is applied at most once,
//! however often it is resent, and an error means that nothing was written unless its kind is
//! [`ErrorKind::OutcomeUnknown`]. The client needs a Tokio runtime.

#![warn(missing_docs)]

mod admin;
mod backoff;
mod backup;
mod batch;
mod builder;
mod client;
mod commit;
mod election;
mod feed;
mod history;
mod lease;
mod lock;
mod members;
mod pins;
mod queue;
mod read;
mod rewind;
mod scan;
mod server_transaction;
mod session;
mod snapshot;
mod tokens;
mod transact;
mod transaction;
mod transport;
pub mod tuple;
mod usage;
mod watch;
mod workspace;

pub use admin::{Collected, status};
pub use backup::Backup;
pub use batch::Batch;
pub use builder::{Builder, connect};
pub use bytes::Bytes;
pub use client::Client;
pub use commit::Resolution;
pub use election::Leaders;
pub use feed::{Feed, FeedStatus};
pub use history::Version;
pub use lease::Lease;
pub use lock::Lock;
pub use neap_proto::{Error, ErrorKind, Isolation, KeyRange, RequestId, Result, Timestamp, limits};
pub use queue::{Job, Queue};
pub use read::Entry;
pub use rewind::Rewind;
pub use scan::{Scan, ScanPage};
pub use server_transaction::ServerTransaction;
pub use session::Session;
pub use snapshot::Snapshot;
pub use tokens::{Rights, Token};
pub use transact::Transactor;
pub use transaction::Transaction;
pub use tuple::{Subspace, Versionstamp, pack, unpack};
pub use usage::Usage;
pub use watch::{Commit, Event, Watch};
