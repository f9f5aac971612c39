//! What operators see and do: status, metrics, open transactions, verification and restores.

mod activity;
mod metrics;
mod node_status;
mod open_transactions;
mod overview;
mod readiness;
mod restore;
mod status;
mod usage;
mod verify;

pub(crate) use self::{
    activity::{Activity, Method},
    metrics::Metrics,
    node_status::OwnStatus,
    open_transactions::OpenTransactions,
    overview::Overview,
    readiness::Readiness,
    restore::Restorer,
    status::ClusterStatus,
    verify::Verifier,
};
