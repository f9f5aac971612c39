//! Names the file in an I/O error, which the standard library does not.

use std::{
    io,
    path::{Path, PathBuf},
};

use crate::storage::damage::is_damage;

#[derive(Debug, thiserror::Error)]
#[error("{}: {cause}", path.display())]
struct AtPath {
    path: PathBuf,
    cause: io::Error,
}

pub(crate) trait At {
    /// Has an error name `path`, unless it names one already. Its kind stays, and so does damage.
    fn at(self, path: &Path) -> Self;
}

impl<T> At for io::Result<T> {
    fn at(self, path: &Path) -> Self {
        self.map_err(|cause| {
            if is_damage(&cause) || cause.get_ref().is_some_and(|inner| inner.is::<AtPath>()) {
                return cause;
            }
            io::Error::new(cause.kind(), AtPath { path: path.into(), cause })
        })
    }
}

/// The error as the system gave it.
pub(crate) fn without_path(error: &io::Error) -> &io::Error {
    let named = error.get_ref().and_then(|inner| inner.downcast_ref::<AtPath>());
    named.map_or(error, |named| &named.cause)
}
