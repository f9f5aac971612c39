//! File operations that survive a power loss.

use std::{
    fs::{self, File},
    io::{self, Write},
    ops::Range,
    path::Path,
};

use crate::io_path::At;

/// Makes the creation, renaming and removal of the files in `dir` durable.
pub(crate) fn sync_dir(dir: &Path) -> io::Result<()> {
    File::open(dir).and_then(|opened| opened.sync_all()).at(dir)
}

/// Creates `dir` and any missing parents.
pub(crate) fn create_dir(dir: &Path) -> io::Result<()> {
    let dir = std::path::absolute(dir).at(dir)?;
    let missing = dir.ancestors().take_while(|ancestor| !ancestor.exists()).count();
    fs::create_dir_all(&dir).at(&dir)?;
    dir.ancestors().skip(1).take(missing).try_for_each(sync_dir)
}

/// Creates or replaces a file: after a crash it holds either all of `contents` or what it held before.
pub(crate) fn write(path: &Path, contents: &[u8]) -> io::Result<()> {
    let temporary = path.with_extension("tmp");
    let mut file = File::create(&temporary).at(&temporary)?;
    file.write_all(contents).and_then(|()| file.sync_all()).at(&temporary)?;
    fs::rename(&temporary, path).at(path)?;
    sync_dir(path.parent().expect("a file has a directory"))
}

/// Syncs every file and directory under `dir`. Files may be removed meanwhile.
pub(crate) fn sync_tree(dir: &Path) -> io::Result<()> {
    for entry in fs::read_dir(dir).at(dir)? {
        let path = entry.at(dir)?.path();
        let synced = if path.is_dir() { sync_tree(&path) } else { sync_dir(&path) };
        synced.or_else(|error| {
            if error.kind() == io::ErrorKind::NotFound { Ok(()) } else { Err(error) }
        })?;
    }
    sync_dir(dir)
}

/// Allocates these `bytes` of `file` without changing its length, so that no one else can take them.
#[cfg(target_os = "linux")]
pub(crate) fn reserve(file: &File, bytes: Range<u64>) -> io::Result<()> {
    Ok(rustix::fs::fallocate(
        file,
        rustix::fs::FallocateFlags::KEEP_SIZE,
        bytes.start,
        bytes.end - bytes.start,
    )?)
}

#[cfg(not(target_os = "linux"))]
pub(crate) fn reserve(_: &File, _: Range<u64>) -> io::Result<()> {
    Err(io::ErrorKind::Unsupported.into())
}

/// Where the written part of a sparse file ends.
pub(crate) fn next_hole(file: &File, from: u64) -> io::Result<u64> {
    Ok(rustix::fs::seek(file, rustix::fs::SeekFrom::Hole(from))?)
}

/// The free space and the size of the filesystem that holds `path`.
pub(crate) fn free_and_total_bytes(path: &Path) -> io::Result<(u64, u64)> {
    let stats = rustix::fs::statvfs(path).map_err(io::Error::from).at(path)?;
    let bytes = |blocks: u64| blocks.saturating_mul(stats.f_frsize);
    Ok((bytes(stats.f_bavail), bytes(stats.f_blocks)))
}
