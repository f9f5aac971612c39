//! A wall clock for one process, through libfaketime. The host's clock is never touched, and the
//! process's monotonic clock stays true.

use std::{
    env::consts::ARCH,
    fs,
    path::{Path, PathBuf},
    process::Command,
};

/// The offset is kept in a file, which the library reads at every look at the clock.
pub(crate) struct FakeClock {
    file: PathBuf,
}

impl FakeClock {
    pub fn new(file: PathBuf) -> Self {
        let clock = Self { file };
        clock.set_offset(0);
        clock
    }

    pub fn set_offset(&self, seconds: i64) {
        // A rename, so that the process never reads half of it.
        let draft = self.file.with_extension("draft");
        fs::write(&draft, format!("{seconds:+}\n"))
            .and_then(|()| fs::rename(&draft, &self.file))
            .expect("the clock's file");
    }

    pub fn install(&self, command: &mut Command) {
        super::sick::preload(command, &library());
        command
            .env("FAKETIME_TIMESTAMP_FILE", &self.file)
            .env("FAKETIME_NO_CACHE", "1")
            .env("FAKETIME_DONT_FAKE_MONOTONIC", "1")
            .env("NO_FAKE_STAT", "1");
    }

    /// Removes the shared memory that the library leaves behind when its process is killed.
    pub fn clean_up_after(&self, pid: u32) {
        for name in ["faketime_shm", "sem.faketime_sem"] {
            fs::remove_file(format!("/dev/shm/{name}_{pid}")).ok();
        }
    }
}

fn library() -> PathBuf {
    [&format!("/usr/lib/{ARCH}-linux-gnu"), "/usr/lib64", "/usr/lib", "/usr/local/lib"]
        .into_iter()
        .map(|dir| Path::new(dir).join("faketime/libfaketimeMT.so.1"))
        .find(|path| path.is_file())
        .expect("clock faults need libfaketime: install the package `faketime`")
}
