//! Cases that other stores have got wrong.
//!
//! One more, arbitrary bytes given to each decoder, needs no process and is among the server's tests.

mod clocks;
mod cut_off;
mod flood;
mod frozen_leader;
mod full_disk;
mod late_commits;
mod no_room_for_a_copy;
mod power_cut;
#[cfg(target_os = "linux")]
mod sick_disks;
mod slow_links;
mod snapshot_install;
mod state_damage;
mod strangers;
mod wal_damage;
