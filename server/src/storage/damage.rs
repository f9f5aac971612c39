//! Damage: stored state that is missing, or is not what was written.
//!
//! It is told from other I/O errors because the remedy differs. A full disk passes; a damaged state is
//! replaced by a copy from another node.

use std::{fmt, io};

use crate::storage::io_path::without_path;

#[derive(Debug, thiserror::Error)]
#[error("the stored state is damaged: {0}")]
struct Damage(String);

pub(crate) fn damaged(what: impl fmt::Display) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, Damage(what.to_string()))
}

pub(crate) fn is_damage(error: &io::Error) -> bool {
    error.get_ref().is_some_and(|cause| cause.is::<Damage>())
}

/// Counts a failure to read as damage, unless the machine explains it.
pub(crate) fn unreadable(error: io::Error) -> io::Error {
    use io::ErrorKind::*;
    use rustix::io::Errno;
    let lacks_resources = matches!(
        error.kind(),
        StorageFull
            | QuotaExceeded
            | OutOfMemory
            | PermissionDenied
            | ReadOnlyFilesystem
            | WouldBlock
    ) || matches!(
        Errno::from_io_error(without_path(&error)),
        Some(Errno::MFILE | Errno::NFILE)
    );
    if lacks_resources || is_damage(&error) { error } else { damaged(error) }
}

/// Decodes a message that was stored.
pub(crate) fn decode<M: prost::Message + Default>(stored: impl bytes::Buf) -> io::Result<M> {
    M::decode(stored).map_err(damaged)
}
