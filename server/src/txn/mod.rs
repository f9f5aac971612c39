//! Server-held transactions, and the calls that may or may not be part of one.
//!
//! They are optimistic: a transaction takes no locks, only turns, and its commit is validated when it is applied.

mod ending;
mod handle;
mod keyspace;
mod router;
mod scan_streams;
mod transactions;

pub(crate) use self::{
    handle::Handle, keyspace::Keyspace, router::TxnRouter, scan_streams::ScanStreams,
    transactions::Transactions,
};
