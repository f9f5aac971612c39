//! Traffic through etcd's gRPC API, as that API's own clients make it.

mod door;
pub(super) mod tenants;
mod transaction;
pub(super) mod watcher;

use neap_client::Timestamp;

pub(super) use self::{door::Door, transaction::EtcdTransaction};

/// The timestamp of a revision, as `docs/etcd.md` gives it.
fn timestamp(revision: i64) -> Timestamp {
    let revision = revision as u64;
    (Timestamp::from_unix_ms(1_577_836_800_000 + (revision >> 12)).get() + (revision & 0xfff))
        .into()
}
