//! A disk that is slow, hangs or fails, and a name server that is silent, for one process.
//!
//! `sick.c` stands between the process and the C library. It needs Linux and a C compiler, but not root.

use std::{
    ffi::OsString,
    fs::{self, File},
    os::unix::fs::FileExt,
    path::{Path, PathBuf},
    process::Command,
    time::Duration,
};

/// The lookup of this name never ends, in a process that has the library.
pub const SILENT_NAME: &str = "silent.invalid";
/// `PATH_MAX`, and the three numbers before it.
const ORDERS_BYTES: u64 = 4096 + 12;

/// What ails a disk.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Ailment {
    /// Each sync takes this much longer.
    SlowSyncs(Duration),
    HungSyncs,
    /// Syncs hang as well.
    HungWrites,
    FailingSyncs,
    /// Syncs fail as well.
    FailingWrites,
}

/// Has `command` load the library, which is built in `dir` if it is not there yet.
pub fn load_sick_library(command: &mut Command, dir: &Path) {
    let (source, library) = (dir.join("sick.c"), dir.join("sick.so"));
    if !library.exists() {
        fs::write(&source, include_str!("sick.c")).expect("the library's source");
        super::run(
            Command::new("cc")
                .args(["-shared", "-fPIC", "-O1", "-o"])
                .args([&library, &source])
                .arg("-ldl"),
        );
    }
    preload(command, &library);
}

/// Adds to the libraries that `command` loads first.
pub(super) fn preload(command: &mut Command, library: &Path) {
    let earlier =
        command.get_envs().find(|(name, _)| *name == "LD_PRELOAD").and_then(|(_, value)| value);
    let libraries: Vec<OsString> =
        earlier.into_iter().chain([library.as_os_str()]).map(Into::into).collect();
    command.env("LD_PRELOAD", libraries.join(":".as_ref()));
}

/// The orders are in a file that the process has mapped, so a change takes effect at once.
pub(crate) struct SickDisk {
    path: PathBuf,
    orders: File,
}

impl SickDisk {
    pub fn new(path: PathBuf) -> Self {
        let orders = File::create(&path).and_then(|file| file.set_len(ORDERS_BYTES).map(|()| file));
        Self { path, orders: orders.expect("a file for the disk's orders") }
    }

    pub fn install(&self, command: &mut Command) {
        load_sick_library(command, self.path.parent().expect("a file has a directory"));
        command.env("SICK_DISK_ORDERS", &self.path);
    }

    /// Affects the files under `dir`.
    pub fn afflict(&self, dir: &Path, ailment: Ailment) {
        const HANGS: u32 = 1;
        const FAILS: u32 = 2;
        let dir = fs::canonicalize(dir).expect("the directory exists");
        let prefix = [dir.as_os_str().as_encoded_bytes(), b"\0"].concat();
        self.orders.write_all_at(&prefix, 12).expect("the disk's orders");
        self.order(match ailment {
            Ailment::SlowSyncs(delay) => [0, 0, delay.as_millis() as u32],
            Ailment::HungSyncs => [HANGS, 0, 0],
            Ailment::HungWrites => [HANGS, HANGS, 0],
            Ailment::FailingSyncs => [FAILS, 0, 0],
            Ailment::FailingWrites => [FAILS, FAILS, 0],
        });
    }

    pub fn cure(&self) {
        self.order([0; 3]);
    }

    fn order(&self, numbers: [u32; 3]) {
        self.orders
            .write_all_at(numbers.map(u32::to_ne_bytes).as_flattened(), 0)
            .expect("the disk's orders");
    }
}
