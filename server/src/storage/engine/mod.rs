//! The local stores that hold the state's pages and large values. [`super::btree`] builds the rest on an [`Engine`].

// An engine opens its own files, so these go to the operating system directly.
#![allow(clippy::disallowed_methods, clippy::disallowed_types)]

mod fjall;
pub(crate) mod format1;
mod sled;
#[cfg(test)]
pub(crate) mod tests;

use std::{fmt, io, path::Path, str::FromStr, sync::Arc};

use serde::{Deserialize, Serialize};

use crate::host;
pub(crate) use crate::host::Engine;

/// The first id of the records that hold pages. Each of these is read by itself, so an engine should keep them apart.
pub(crate) const PAGE_IDS: u64 = 4 << 56;
/// About what a record takes, for estimates.
pub(crate) const USUAL_RECORD_BYTES: u64 = 4 << 10;

/// The longest record with this id. sled keeps up to 17 values or 5 pages in a page of its own. It gives a page of over
/// 128 KiB a file that it needs free space to change and often fails to remove.
pub(crate) const fn record_bytes(id: u64) -> usize {
    if id >= PAGE_IDS { 24 << 10 } else { 5 << 10 }
}

/// Which storage engine a data directory uses.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum EngineKind {
    /// sled, a B-tree over a log.
    #[default]
    Sled,
    /// fjall, a log-structured merge tree.
    Fjall,
}

impl EngineKind {
    /// How much of the newest data it may hold twice.
    pub(crate) fn journal_bytes(self) -> u64 {
        match self {
            Self::Sled => 0,
            // A full journal stays until its records are in tables, and the next grows meanwhile.
            Self::Fjall => 2 * fjall::JOURNAL_BYTES,
        }
    }

    /// Opens or creates an engine that takes about `cache_bytes` for a cache of its own.
    pub(crate) fn open(self, dir: &Path, cache_bytes: u64) -> io::Result<Arc<dyn Engine>> {
        if let Some(simulator) = host::simulator() {
            return simulator.open_engine(dir);
        }
        Ok(match self {
            Self::Sled => Arc::new(sled::Sled::open(dir, cache_bytes)?),
            Self::Fjall => Arc::new(fjall::Fjall::open(dir, cache_bytes)?),
        })
    }
}

/// Whether `file`, where a panic began, is part of an engine's source. Engines panic on some damage.
pub(crate) fn is_engine_source(file: &str) -> bool {
    let crates = ["sled-", "fjall-", "lsm-tree-", "sfa-", "byteview-", "lz4_flex-"];
    file.split('/').any(|part| crates.iter().any(|name| part.starts_with(name)))
}

/// The system's error that a panic's `message` quotes, as that of an `unwrap` does.
pub(crate) fn os_error_in(message: &str) -> Option<io::Error> {
    let (code, _) = message.split_once("Os { code: ")?.1.split_once(',')?;
    code.parse().ok().map(io::Error::from_raw_os_error)
}

impl fmt::Display for EngineKind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Sled => "sled",
            Self::Fjall => "fjall",
        })
    }
}

impl FromStr for EngineKind {
    type Err = String;

    fn from_str(name: &str) -> Result<Self, String> {
        match name {
            "sled" => Ok(Self::Sled),
            "fjall" => Ok(Self::Fjall),
            _ => Err("the engines are sled and fjall".into()),
        }
    }
}

#[test]
fn a_panic_about_the_disk_is_told_from_one_about_damage() {
    let about =
        |error: &dyn fmt::Debug| os_error_in(&format!("`unwrap()` on an `Err` value: {error:?}"));
    let failed = ::sled::Error::Io(io::Error::from_raw_os_error(5));
    assert_eq!(about(&failed).and_then(|error| error.raw_os_error()), Some(5));
    assert!(about(&io::Error::from(io::ErrorKind::UnexpectedEof)).is_none());
}
