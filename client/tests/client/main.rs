//! The client against mock nodes that fail on cue. `cluster-tests` runs it against real ones.

mod commits;
mod failover;
mod mock;
mod pins;
mod reads;
mod store;
mod transactions;
mod watches;
