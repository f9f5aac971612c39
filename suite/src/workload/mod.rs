//! What the callers do. To add a workload, write one file like `counter.rs` and list it here.
//!
//! Each has a prefix of the keyspace to itself, so all can run at once. Its history ends with a scan
//! of all its keys, made after the cluster has healed.

mod adds;
pub mod bank;
mod bulk;
mod claims;
mod counter;
mod etcd;
mod list_append;
mod phantom;

use anyhow::Result;
use futures::future::BoxFuture;

pub use self::bulk::BULK;
use super::{check::Check, traffic::Caller};

/// The workloads that suit any cluster.
pub const WORKLOADS: &[Workload] = &[
    list_append::SERIALIZABLE,
    list_append::SNAPSHOT,
    list_append::READ_COMMITTED,
    bank::BANK,
    counter::COUNTER,
    adds::ADDS,
    claims::CLAIMS,
    phantom::PHANTOM,
    etcd::ETCD,
];

/// A kind of transaction, and the checks that a history of them must pass.
#[derive(Clone, Copy)]
pub struct Workload {
    pub name: &'static str,
    /// Begins one transaction and makes its calls. The caller then commits it.
    pub(super) transact: fn(&mut Caller) -> BoxFuture<'_, Result<()>>,
    pub(super) checks: &'static [Check],
}
