//! What each client command asks of the cluster, and how it prints the answer.

pub mod admin;
pub mod read;
pub mod status;
pub mod write;
