//! File operations that survive a power loss.

use std::{io, path::Path};

use super::io_path::At;
use crate::host::{Open, disk};

/// Makes the creation, renaming and removal of the files in `dir` durable.
pub(crate) fn sync_dir(dir: &Path) -> io::Result<()> {
    disk().sync(dir).at(dir)
}

/// Creates `dir` and any missing parents.
pub(crate) fn create_dir(dir: &Path) -> io::Result<()> {
    let dir = std::path::absolute(dir).at(dir)?;
    let missing = dir.ancestors().take_while(|ancestor| !disk().exists(ancestor)).count();
    disk().create_dir_all(&dir).at(&dir)?;
    dir.ancestors().skip(1).take(missing).try_for_each(sync_dir)
}

/// Makes the names that lead to `dir` durable, as far as this process may read and sync their directories.
pub(crate) fn sync_ancestors(dir: &Path) -> io::Result<()> {
    use io::ErrorKind::{InvalidInput, PermissionDenied, ReadOnlyFilesystem, Unsupported};
    let dir = std::path::absolute(dir).at(dir)?;
    dir.ancestors().skip(1).try_for_each(|ancestor| {
        sync_dir(ancestor).or_else(|error| match error.kind() {
            InvalidInput | PermissionDenied | ReadOnlyFilesystem | Unsupported => Ok(()),
            _ => Err(error),
        })
    })
}

/// Creates or replaces a file: after a crash it holds either all of `contents` or what it held before.
pub(crate) fn write(path: &Path, contents: &[u8]) -> io::Result<()> {
    let temporary = path.with_extension("tmp");
    let file = disk().open(&temporary, Open::Truncate).at(&temporary)?;
    file.write_all_at(contents, 0).and_then(|()| file.sync_all()).at(&temporary)?;
    disk().rename(&temporary, path).at(path)?;
    sync_dir(path.parent().expect("a file has a directory"))
}

/// Removes a file, if it is there.
pub(crate) fn remove(path: &Path) -> io::Result<()> {
    unless_missing(disk().remove_file(path)).at(path)?;
    sync_dir(path.parent().expect("a file has a directory"))
}

fn unless_missing(result: io::Result<()>) -> io::Result<()> {
    match result {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(()),
        result => result,
    }
}

/// Syncs `path`, and every file and directory under it. Files may be removed meanwhile.
pub(crate) fn sync_tree(path: &Path) -> io::Result<()> {
    let names = match disk().list(path) {
        Err(error) if error.kind() == io::ErrorKind::NotADirectory => Vec::new(),
        names => names.at(path)?,
    };
    for name in names {
        unless_missing(sync_tree(&path.join(name)))?;
    }
    disk().sync(path).at(path)
}
