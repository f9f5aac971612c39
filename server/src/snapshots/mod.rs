//! The snapshots that callers have open on this node, which hold garbage collection back.
//!
//! A snapshot here is a timestamp to read at. Raft's snapshot is called a *copy of the state*.

mod open;
mod pins;
mod scan;

pub(crate) use self::{
    open::{OpenSnapshot, OpenSnapshots, aborted},
    pins::Pins,
    scan::OpenScan,
};
