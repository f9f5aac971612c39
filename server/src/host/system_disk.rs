//! The operating system's filesystem.

use std::{
    ffi::OsString,
    fs, io,
    ops::Range,
    os::unix::fs::{FileExt, MetadataExt},
    path::Path,
};

use rustix::fs::{FallocateFlags, fallocate};

use super::{Disk, File, Lock, Open};

pub(super) struct SystemDisk;

impl Disk for SystemDisk {
    fn open(&self, path: &Path, how: Open) -> io::Result<Box<dyn File>> {
        let mut options = fs::File::options();
        options
            .read(true)
            .write(true)
            .create(how != Open::Existing)
            .truncate(how == Open::Truncate);
        Ok(Box::new(options.open(path)?))
    }

    fn read(&self, path: &Path) -> io::Result<Vec<u8>> {
        fs::read(path)
    }

    fn exists(&self, path: &Path) -> bool {
        path.exists()
    }

    fn list(&self, dir: &Path) -> io::Result<Vec<OsString>> {
        fs::read_dir(dir)?.map(|entry| Ok(entry?.file_name())).collect()
    }

    fn create_dir_all(&self, dir: &Path) -> io::Result<()> {
        fs::create_dir_all(dir)
    }

    fn rename(&self, from: &Path, to: &Path) -> io::Result<()> {
        fs::rename(from, to)
    }

    fn remove_file(&self, path: &Path) -> io::Result<()> {
        fs::remove_file(path)
    }

    fn remove_dir_all(&self, dir: &Path) -> io::Result<()> {
        fs::remove_dir_all(dir)
    }

    fn sync(&self, path: &Path) -> io::Result<()> {
        fs::File::open(path)?.sync_all()
    }

    fn lock(&self, dir: &Path) -> io::Result<Lock> {
        let opened = fs::File::open(dir)?;
        opened.try_lock()?;
        Ok(Box::new(opened))
    }

    fn used_bytes(&self, dir: &Path) -> u64 {
        let entries = fs::read_dir(dir).into_iter().flatten().flatten();
        entries
            .filter_map(|entry| match entry.metadata().ok()? {
                metadata if metadata.is_dir() => Some(self.used_bytes(&entry.path())),
                metadata => Some(metadata.blocks() * 512),
            })
            .sum()
    }

    fn free_and_total_bytes(&self, path: &Path) -> io::Result<(u64, u64)> {
        let stats = rustix::fs::statvfs(path)?;
        let bytes = |blocks: u64| blocks.saturating_mul(stats.f_frsize);
        Ok((bytes(stats.f_bavail), bytes(stats.f_blocks)))
    }
}

impl File for fs::File {
    fn length(&self) -> io::Result<u64> {
        Ok(self.metadata()?.len())
    }

    fn read_exact_at(&self, bytes: &mut [u8], offset: u64) -> io::Result<()> {
        FileExt::read_exact_at(self, bytes, offset)
    }

    fn write_all_at(&self, bytes: &[u8], offset: u64) -> io::Result<()> {
        FileExt::write_all_at(self, bytes, offset)
    }

    fn set_len(&self, bytes: u64) -> io::Result<()> {
        fs::File::set_len(self, bytes)
    }

    fn sync_data(&self) -> io::Result<()> {
        fs::File::sync_data(self)
    }

    fn sync_all(&self) -> io::Result<()> {
        fs::File::sync_all(self)
    }

    fn preallocate(&self, bytes: u64) -> io::Result<()> {
        // On macOS `fallocate` ends by setting the length, which would cut a longer file short.
        if self.length()? >= bytes {
            return Ok(());
        }
        fallocate(self, FallocateFlags::empty(), 0, bytes)?;
        // Unit tests meet that behaviour on every system.
        if cfg!(test) { self.set_len(bytes) } else { Ok(()) }
    }

    #[cfg(target_os = "linux")]
    fn reserve(&self, bytes: Range<u64>) -> io::Result<()> {
        Ok(fallocate(self, FallocateFlags::KEEP_SIZE, bytes.start, bytes.end - bytes.start)?)
    }

    #[cfg(not(target_os = "linux"))]
    fn reserve(&self, _: Range<u64>) -> io::Result<()> {
        Err(io::ErrorKind::Unsupported.into())
    }
}

/// Where the written part of a sparse file ends.
pub(crate) fn next_hole(file: &fs::File, from: u64) -> io::Result<u64> {
    Ok(rustix::fs::seek(file, rustix::fs::SeekFrom::Hole(from))?)
}
