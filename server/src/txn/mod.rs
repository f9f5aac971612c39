//! Server-held transactions.
//!
//! They are optimistic: a transaction takes no locks, only turns, and its commit is validated when it is applied.

mod ending;
mod first_read;
mod handle;

mod router;

mod transactions;

pub(crate) use self::{
    first_read::{Begun, FirstRead},
    handle::Handle,
    router::TxnRouter,
    transactions::Transactions,
};
