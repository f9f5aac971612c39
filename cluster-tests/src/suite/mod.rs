//! The Jepsen-style suite: random transactions, under random faults, judged afterwards.
//!
//! | stage | its job |
//! | --- | --- |
//! | `workload` | says which transactions to run, and which checks judge them |
//! | `traffic` | runs them through every node, and writes down what each one saw |
//! | `fault` | breaks the cluster, on a schedule that a seed picks |
//! | `check` | judges a history, and knows nothing of clusters |
//! | `run` | joins the stages, and reports |
//!
//! Workloads and faults know nothing of each other, so any of one combine with any of the other.

mod check;
mod fault;
mod history;
mod run;
mod traffic;
mod workload;

pub use fault::{FAULTS, Fault, Needs};
pub use run::{Report, Run};
pub use workload::{WORKLOADS, Workload};
