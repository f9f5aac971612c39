//! What the nodes and the callers run on: hosts with a clock and a disk each, and the network between them.

pub mod clock;
pub mod disk;
#[cfg(target_os = "linux")]
mod libc;
pub mod net;
pub mod scheduler;
mod threads;

use std::{io, path::Path, sync::Arc};

use futures::future::BoxFuture;
use neap_server::simulation::{Disk, Engine, Simulator, Work};

/// A node's host has the node's id.
pub type HostId = u64;

/// The host of the callers, and of the run itself.
pub const CALLERS: HostId = 0;

/// From now on the whole process has simulated time, and randomness that comes from `seed`.
pub fn start(seed: u64) {
    #[cfg(target_os = "linux")]
    libc::take_over(seed);
    assert!(std::env::consts::OS == "linux", "seed {seed} can only be simulated on Linux");
    neap_server::simulation::simulate(&Machine);
    neap_proto::net::simulate(&net::Network);
}

/// Ends the process at once. `std::process::exit` would drop the nodes, outside any turn of theirs.
#[allow(unsafe_code)]
pub fn exit(code: i32) -> ! {
    io::Write::flush(&mut io::stdout()).ok();
    // SAFETY: it has no preconditions.
    unsafe { ::libc::_exit(code) }
}

struct Machine;

impl Simulator for Machine {
    fn disk(&self) -> &dyn Disk {
        &disk::Filesystem
    }

    fn open_engine(&self, dir: &Path) -> io::Result<Arc<dyn Engine>> {
        disk::open_engine(dir)
    }

    fn spawn_blocking(&self, work: Work) {
        threads::spawn_blocking(work);
    }

    fn spawn_thread(&self, task: BoxFuture<'static, ()>) -> Work {
        threads::spawn(task)
    }

    fn await_sync(&self) -> BoxFuture<'static, ()> {
        threads::await_sync()
    }
}
