//! All that touches the machine: its disk, its threads, its wall clock and its limits. Sockets are in
//! [`neap_proto::net`], which clients share.
//!
//! `clippy.toml` forbids these everywhere else in the server, the engines aside. So a [`Simulator`] can stand in
//! for the machine, and the rest of the node runs on it unchanged.

#![allow(clippy::disallowed_methods, clippy::disallowed_types)]

mod disk;
pub(crate) mod memory;
mod records;
mod system_disk;
mod work;

use std::{
    io,
    path::Path,
    sync::{Arc, OnceLock},
    time::{SystemTime, UNIX_EPOCH},
};

use futures::future::BoxFuture;
use rustix::process::{Resource, getrlimit};

pub use self::{
    disk::{Disk, File, Lock, Open},
    records::Engine,
    work::Work,
};
pub(crate) use self::{
    system_disk::next_hole,
    work::{Thread, await_sync, blocking, blocking_if, detached, joined, pause},
};

static SIMULATOR: OnceLock<&'static dyn Simulator> = OnceLock::new();

/// A machine that has one thread, and simulated time.
pub trait Simulator: Send + Sync {
    fn disk(&self) -> &dyn Disk;

    /// Opens or creates the engine in `dir`. It takes the place of either real one.
    fn open_engine(&self, dir: &Path) -> io::Result<Arc<dyn Engine>>;

    /// Runs `work` later, in one piece.
    fn spawn_blocking(&self, work: Work);

    /// Runs `task` as if it had a thread. The result finishes the task at once, as joining a thread would.
    fn spawn_thread(&self, task: BoxFuture<'static, ()>) -> Work;

    /// Takes as long as a sync would. The sync itself then takes no time.
    fn await_sync(&self) -> BoxFuture<'static, ()>;
}

/// Has every node in this process run on `simulator`.
#[cfg(feature = "simulation")]
pub fn simulate(simulator: &'static dyn Simulator) {
    assert!(SIMULATOR.set(simulator).is_ok(), "a process has one simulator");
}

pub(crate) fn simulator() -> Option<&'static dyn Simulator> {
    SIMULATOR.get().copied()
}

pub(crate) fn disk() -> &'static dyn Disk {
    simulator().map_or(&system_disk::SystemDisk, Simulator::disk)
}

pub(crate) fn wall_clock_ms() -> u64 {
    SystemTime::now().duration_since(UNIX_EPOCH).map_or(0, |since| since.as_millis() as u64)
}

pub(crate) fn machine_name() -> String {
    rustix::system::uname().nodename().to_string_lossy().into_owned()
}

/// How many files and sockets this process may have open.
pub(crate) fn descriptor_limit() -> usize {
    let limit = getrlimit(Resource::Nofile).current.filter(|_| simulator().is_none());
    limit.map_or(usize::MAX, |limit| limit as usize)
}
