//! The local ordered store under MVCC.
//!
//! An engine needs no snapshots and no transactions. It must apply a batch atomically, also across a
//! crash, and must recover to a prefix of the batches written: the WAL replays the rest.

mod fjall;
mod gaps;
mod pieces;
mod sled;
#[cfg(test)]
mod tests;

use std::{fmt, io, path::Path, str::FromStr, sync::Arc};

use bytes::Bytes;
use serde::{Deserialize, Serialize};

pub(crate) trait Engine: Send + Sync {
    /// The records from `start` up to but not including `end`. The cursor sees every batch written
    /// before this call, and may see parts of later ones.
    fn range(&self, start: &[u8], end: &[u8], reverse: bool) -> Box<dyn Cursor + '_>;

    fn get(&self, key: &[u8]) -> io::Result<Option<Bytes>>;

    /// Applies the batch atomically, without syncing. No key appears in it twice, and none starts
    /// with `ff`.
    fn write(&self, batch: WriteBatch) -> io::Result<()>;

    /// Makes every batch written so far survive a power loss.
    fn flush(&self) -> io::Result<()>;

    /// Sets disk space aside for the next `bytes` of writes, so that the engine can go on if something
    /// else fills the disk.
    fn reserve(&self, bytes: u64) -> io::Result<()>;
}

pub(crate) trait Cursor {
    /// Moves to the next record, or at first to the first.
    fn advance(&mut self) -> io::Result<()>;

    /// The key and value that it is at; `None` past the end.
    fn current(&self) -> Option<(&[u8], &[u8])>;

    fn next(&mut self) -> io::Result<Option<(&[u8], &[u8])>> {
        self.advance().map(|()| self.current())
    }
}

/// Keys with their new values; `None` removes the key.
pub(crate) type WriteBatch = Vec<(Vec<u8>, Option<Bytes>)>;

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
    pub(crate) fn open(self, dir: &Path) -> io::Result<Arc<dyn Engine>> {
        match self {
            Self::Sled => Ok(Arc::new(sled::Sled::open(dir)?)),
            Self::Fjall => Ok(Arc::new(gaps::Gaps::new(fjall::Fjall::open(dir)?, gaps::SLOW))),
        }
    }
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
