//! The checks that serve more than one workload. Each is a pure function of a history.

pub(super) mod blocks;
pub(super) mod cycles;
pub(super) mod fences;
pub(super) mod leases;
pub(super) mod real_time;
pub(super) mod replay;
pub(super) mod revisions;
pub mod timeline;
pub(super) mod watches;

use anyhow::Result;

use super::history::Record;

/// Fails with the first anomaly that it finds, or if it cannot tell.
pub(super) type Check = fn(&[Record]) -> Result<()>;
