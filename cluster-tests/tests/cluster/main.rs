//! Stories told to clusters of real `neap` processes, one module each.
//!
//! They share one executable because each further one would cost a link. No test asserts how long
//! something takes; each waits for a condition, and so passes on a loaded machine.

mod access;
mod addresses;
mod audit;
mod backups;
mod bench;
mod blocks;
mod cases;
mod catch_up;
mod checks;
mod collection;
mod compatibility;
mod compose;
mod conditions;
mod connections;
mod control_plane;
mod counts;
mod crashes;
mod etcd;
mod exactly_once;
mod examples;
mod feeds;
mod holders;
mod http;
mod imports;
mod isolation;
mod large_reads;
mod leases;
mod lifecycle;
mod limits;
mod lock_command;
mod locks;
mod members;
mod monitoring;
mod pipeline;
mod protocol;
mod reads;
mod recovery;
mod server_held;
mod short_path;
mod tls;
mod traffic;
mod ttl;
mod turns;
mod upgrade;
mod watches;
mod ways_in;
