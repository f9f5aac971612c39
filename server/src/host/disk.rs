//! What a node asks of a filesystem. No change is durable until it has been synced: a file's bytes through the
//! file, and its name through its directory.

use std::{ffi::OsString, io, ops::Range, path::Path};

/// A directory's lock, which is released when this is dropped.
pub type Lock = Box<dyn Send + Sync>;

/// How a file is opened. It can always be read and written.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Open {
    Existing,
    /// It is created if it is missing.
    Create,
    /// It is created if it is missing, and emptied if not.
    Truncate,
}

pub trait Disk: Send + Sync {
    fn open(&self, path: &Path, how: Open) -> io::Result<Box<dyn File>>;

    fn read(&self, path: &Path) -> io::Result<Vec<u8>>;

    fn exists(&self, path: &Path) -> bool;

    /// The names in a directory, in any order.
    fn list(&self, dir: &Path) -> io::Result<Vec<OsString>>;

    /// Creates a directory and any missing parents.
    fn create_dir_all(&self, dir: &Path) -> io::Result<()>;

    /// Renames a file within its directory, atomically.
    fn rename(&self, from: &Path, to: &Path) -> io::Result<()>;

    fn remove_file(&self, path: &Path) -> io::Result<()>;

    fn remove_dir_all(&self, dir: &Path) -> io::Result<()>;

    /// Syncs a file or a directory.
    fn sync(&self, path: &Path) -> io::Result<()>;

    /// Fails with [`io::ErrorKind::WouldBlock`] if another process has the lock.
    fn lock(&self, dir: &Path) -> io::Result<Lock>;

    /// The disk space that the files under `dir` take. Files may come and go meanwhile.
    fn used_bytes(&self, dir: &Path) -> u64;

    /// The free space and the size of the filesystem that holds `path`.
    fn free_and_total_bytes(&self, path: &Path) -> io::Result<(u64, u64)>;
}

pub trait File: Send + Sync {
    fn length(&self) -> io::Result<u64>;

    fn read_exact_at(&self, bytes: &mut [u8], offset: u64) -> io::Result<()>;

    fn write_all_at(&self, bytes: &[u8], offset: u64) -> io::Result<()>;

    /// It also frees what was reserved past the end.
    fn set_len(&self, bytes: u64) -> io::Result<()>;

    /// Syncs the bytes and the length. After a failure, what it should have synced may still be read, and yet be
    /// lost in a power cut even if a later sync succeeds.
    fn sync_data(&self) -> io::Result<()>;

    /// Syncs the rest of the metadata too.
    fn sync_all(&self) -> io::Result<()>;

    /// Makes a shorter file `bytes` long, with its space allocated. It never shrinks a file.
    fn preallocate(&self, bytes: u64) -> io::Result<()>;

    /// Allocates these `bytes` without changing the length, so that no one else can take them.
    fn reserve(&self, bytes: Range<u64>) -> io::Result<()>;
}
