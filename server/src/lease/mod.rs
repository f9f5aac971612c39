//! Leases. The state machine has their records and keys; the leader's [`LeaseKeeper`] has their time.

mod calls;
mod keeper;
mod timers;

pub(crate) use self::{calls::Leases, keeper::LeaseKeeper};
