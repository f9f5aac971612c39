//! Server-held transactions, and the calls that may or may not be part of one.
//!
//! They are optimistic: a transaction takes no locks, only turns, and its commit is validated when it is applied.

mod ending;
mod first_read;
mod handle;
mod keyspace;
mod router;
mod scan_streams;
mod transactions;

pub(crate) use self::{
    first_read::{Begun, FirstRead},
    handle::Handle,
    keyspace::Keyspace,
    router::TxnRouter,
    scan_streams::ScanStreams,
    transactions::Transactions,
};
