//! Cases that other stores have got wrong.
//!
//! One more, arbitrary bytes given to each decoder, needs no process and is among the server's tests.

mod clocks;
mod cut_off;
mod flood;
mod frozen_leader;
mod full_disk;
mod late_commits;
mod power_cut;
mod snapshot_install;
mod state_damage;
mod strangers;
mod wal_damage;
