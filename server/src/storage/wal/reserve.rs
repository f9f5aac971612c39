//! Disk space that is set aside for the next segment, so that a full disk does not stop the log.

use std::{
    io,
    path::{Path, PathBuf},
    sync::Arc,
};

use parking_lot::Mutex;

use crate::host::{Open, disk};

#[derive(Clone)]
pub(super) struct Reserve {
    /// Locked while the space is being handed over.
    path: Arc<Mutex<PathBuf>>,
    bytes: u64,
}

impl Reserve {
    pub fn new(dir: &Path, segment_bytes: u64) -> Self {
        Self { path: Arc::new(Mutex::new(dir.join("reserve"))), bytes: segment_bytes.max(1 << 20) }
    }

    /// Sets the space aside, if there is any to be had.
    pub fn keep(&self) {
        let path = self.path.lock();
        let file = disk().open(&path, Open::Create);
        file.and_then(|file| file.reserve(0..self.bytes)).ok();
    }

    /// Frees the space for `allocate`, and then sets more aside.
    pub fn spend<T>(&self, allocate: impl FnOnce() -> io::Result<T>) -> io::Result<T> {
        let path = self.path.lock();
        disk().remove_file(&path).ok();
        let allocated = allocate();
        drop(path);
        self.keep();
        allocated
    }
}
