//! What each client command asks of the cluster, and how it prints the answer.

pub mod admin;
pub mod member;
pub mod read;
pub mod status;
pub mod verify;
pub mod write;
