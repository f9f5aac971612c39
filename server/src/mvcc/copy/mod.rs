//! Copies a checkpoint to another store, on an engine of any kind, in bounded memory.
//!
//! The sender has an [`Export`], and the receiver an [`Import`]. The tables go entry by entry, and the receiver builds
//! pages of its own. The journals keep their offsets, so the links into them hold. Large values get the receiver's ids.
//!
//! There are two ways to fill an import.
//! - A [`Pull`] sends hashes of what the receiver has, and gets back only what differs, much as rsync does. It can stop
//!   and go on at any point, even towards a later checkpoint or from another sender.
//! - [`Export::next_chunk`] gives everything, in order. That serves a rewrite, and a node of the last release.
//!
//! An import begins empty, or as the [successor](succession) of the receiver's own store, whose pages it then shares.
//! Commits and collection go on at the sender meanwhile; only the removal of garbage waits.

mod export;
mod import;
mod journals;
mod pull;
mod succession;
mod values;

use std::io;

use bytes::Bytes;
use xxhash_rust::xxh3::xxh3_64_with_seed;

pub(super) use self::succession::Lineage;
pub(crate) use self::{export::Export, import::Import, pull::Pull};
use super::{state::Table, walk::Item};
use crate::{
    pb::{Record, record::Kind},
    storage::btree::{BlockRef, Entry},
};

fn malformed(what: &str) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, format!("the copy of the state {what}"))
}

fn table_at(number: u32) -> io::Result<Table> {
    Table::ALL.get(number as usize).copied().ok_or_else(|| malformed("names no known table"))
}

impl<'a> Item<'a> {
    /// Fails, and not as damage, unless the record is an item that can be read.
    fn in_record(record: &'a Record) -> io::Result<Self> {
        let Record { key, value, number, table, .. } = record;
        let item = match record.kind() {
            Kind::Entry if u16::try_from(key.len()).is_ok() => {
                Self::Entry(table_at(*table)?, Entry { key, stamp: *number, value })
            }
            Kind::History => Self::Change(value),
            Kind::Outcomes => Self::Outcomes(value),
            _ => return Err(malformed("has a record that fits nowhere")),
        };
        item.large_value().map(|_| item).map_err(|_| malformed("has a malformed version"))
    }

    fn to_record(self) -> Record {
        let value = Bytes::copy_from_slice(self.body());
        let record = |kind: Kind| Record { kind: kind.into(), value, ..Record::default() };
        match self {
            Self::Entry(table, Entry { key, stamp, .. }) => Record {
                table: table as u32,
                key: Bytes::copy_from_slice(key),
                number: stamp,
                ..record(Kind::Entry)
            },
            Self::Change(_) => record(Kind::History),
            Self::Outcomes(_) => record(Kind::Outcomes),
        }
    }

    /// The same on every replica that has this item. A random `seed` keeps any chosen keys from colliding.
    fn hash(self, mut seed: u64) -> io::Result<u64> {
        if let Self::Entry(_, entry) = self {
            seed =
                xxh3_64_with_seed(entry.key, xxh3_64_with_seed(&entry.stamp.to_le_bytes(), seed));
        }
        let mut body = self.body();
        if let Some(value) = self.large_value()? {
            seed = xxh3_64_with_seed(&value.name.to_le_bytes(), seed);
            body = &body[..body.len() - BlockRef::BYTES];
        }
        Ok(xxh3_64_with_seed(body, seed))
    }
}
