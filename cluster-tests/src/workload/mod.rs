//! Traffic that runs in the background while a test injects faults, and then checks the result.
//!
//! A workload sees only clients, so it combines with any fault and any kind of cluster.

mod bank;

pub use bank::Bank;
