use std::{fmt, str::FromStr};

use crate::{Error, text, v1};

/// What a transaction's reads see, and what makes its commit fail.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Isolation {
    /// Strict serializability. The commit fails if, since the snapshot, another commit wrote a key
    /// that this transaction writes or read, or wrote into a span that it scanned.
    #[default]
    Serializable,
    /// Reads see the snapshot. The commit fails if another commit wrote a key that this one writes.
    Snapshot,
    /// Each read sees the newest commit. The commit never conflicts: the last one wins.
    ReadCommitted,
}

impl fmt::Display for Isolation {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Serializable => "serializable",
            Self::Snapshot => "snapshot",
            Self::ReadCommitted => "read-committed",
        })
    }
}

impl FromStr for Isolation {
    type Err = Error;

    fn from_str(name: &str) -> Result<Self, Error> {
        match name {
            "serializable" => Ok(Self::Serializable),
            "snapshot" => Ok(Self::Snapshot),
            "read-committed" => Ok(Self::ReadCommitted),
            _ => Err(Error::invalid(format!(
                "{} is not an isolation level: use serializable, snapshot or read-committed",
                text::quote(name.as_bytes())
            ))),
        }
    }
}

impl From<Isolation> for v1::Isolation {
    fn from(isolation: Isolation) -> Self {
        match isolation {
            Isolation::Serializable => Self::Serializable,
            Isolation::Snapshot => Self::Snapshot,
            Isolation::ReadCommitted => Self::ReadCommitted,
        }
    }
}

impl From<v1::Isolation> for Isolation {
    fn from(isolation: v1::Isolation) -> Self {
        match isolation {
            v1::Isolation::Serializable => Self::Serializable,
            v1::Isolation::Snapshot => Self::Snapshot,
            v1::Isolation::ReadCommitted => Self::ReadCommitted,
        }
    }
}
