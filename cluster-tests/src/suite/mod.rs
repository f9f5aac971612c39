//! The fault suite: the workloads and checks of [`neap_suite`], on real processes under random faults.
//!
//! `fault` breaks the cluster, on a schedule that a seed picks. `run` joins that to the traffic, and reports.
//! Workloads and faults know nothing of each other, so any of one combine with any of the other.

mod fault;
mod routes;
mod run;

pub use fault::{FAULTS, Fault, Needs};
pub use neap_suite::{WORKLOADS, Workload};
pub use run::{Report, Run};
