//! Random transactions, faults, and the checks that judge them, in the manner of Jepsen. Real processes and the simulator
//! both run these; each brings its own cluster.
//!
//! | stage | its job |
//! | --- | --- |
//! | `workload` | says which transactions to run, and which checks judge them |
//! | `traffic` | runs them through every node, and writes down what each one saw |
//! | `fault` | breaks the cluster meanwhile, through a back end for each kind of cluster |
//! | `check` | judges a history, and knows nothing of clusters |
//! | `verdict` | puts a history through every check that applies |

mod check;
pub mod fault;
pub mod history;
mod traffic;
mod verdict;
mod wait;
mod workload;

pub use traffic::{CALLERS, Clients, Signs, Traffic};
pub use verdict::judge;
pub use wait::{PATIENCE, wait_for, within_patience};
pub use workload::{BULK, WORKLOADS, Workload, bank};
