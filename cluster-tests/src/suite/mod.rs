//! The fault suite: the workloads, faults and checks of [`neap_suite`], on real processes.
//!
//! `backend` breaks the cluster, on a `schedule` that a seed picks. `run` joins that to the traffic, and reports.
//! Workloads and faults know nothing of each other, so any of one combine with any of the other.

mod backend;
mod routes;
mod run;
mod schedule;

pub use neap_suite::{
    BULK, WORKLOADS, Workload,
    fault::{Fault, Needs},
};
pub use run::{Report, Run};
