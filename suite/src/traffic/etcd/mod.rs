//! Traffic through etcd's gRPC API, as that API's own clients make it.

mod door;
pub(super) mod tenants;
mod transaction;
pub(super) mod watcher;

pub(super) use self::{door::Door, transaction::EtcdTransaction};
