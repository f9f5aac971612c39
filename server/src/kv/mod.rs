//! Reads and commits that stand alone.
//!
//! The [`Proposer`] gets commands into the log, and the [`ReadBarrier`] finds a timestamp that is safe to read at.
//! [`Commits`] and [`Reads`] build on those two.

mod barrier;
mod batch_queue;
mod commits;
mod expiry;
mod proposer;
mod range;
mod reader;
mod reads;

pub(crate) use self::{
    barrier::{ReadAt, ReadBarrier},
    commits::{Commits, Resolution, id_bytes, is_plain_commit, parse_id, plain_commit},
    expiry::Expiry,
    proposer::Proposer,
    range::{Scan, ToRange},
    reader::{StoreReader, got},
    reads::Reads,
};
