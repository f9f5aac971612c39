//! What a node stands on, made breakable: its network, its clock and its disk.
//!
//! Each part touches only what the test made. None knows of Neap.

mod clock;
mod network;
mod proxy;
mod sick;
mod volume;

use std::process::Command;

pub(crate) use clock::FakeClock;
pub use network::Network;
pub use proxy::Proxy;
pub(crate) use sick::SickDisk;
pub use sick::{Ailment, SILENT_NAME, load_sick_library};
pub(crate) use volume::Volume;

fn run(command: &mut Command) {
    let output = command.output().unwrap_or_else(|error| panic!("cannot run {command:?}: {error}"));
    assert!(output.status.success(), "{command:?}: {}", String::from_utf8_lossy(&output.stderr));
}
