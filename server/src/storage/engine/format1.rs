//! Reads an engine as format 1 used it: as one ordered table with values of any size.

use std::{io, path::Path};

use bytes::Bytes;
use fjall::KeyspaceCreateOptions;
use xxhash_rust::xxh3::xxh3_128;

use super::EngineKind;
use crate::storage::damage::{damaged, unreadable};

const CACHE_BYTES: u64 = 16 << 20;
/// In sled a long value is this byte and a length, and its bytes are in pieces under other keys.
const HEAD: u8 = 0xfe;
const PIECE_BYTES: usize = 5 << 10;

pub(crate) type Records<'a> = Box<dyn Iterator<Item = io::Result<(Bytes, Bytes)>> + 'a>;

pub(crate) enum Table {
    Sled(sled::Db),
    Fjall { records: fjall::Keyspace, _db: fjall::Database },
}

impl Table {
    pub fn open(kind: EngineKind, dir: &Path) -> io::Result<Self> {
        Ok(match kind {
            EngineKind::Sled => Self::Sled(super::sled::open_db(dir, CACHE_BYTES)?),
            EngineKind::Fjall => {
                let options = KeyspaceCreateOptions::default();
                let (_db, records) = super::fjall::open_keyspace(dir, CACHE_BYTES, options)?;
                Self::Fjall { records, _db }
            }
        })
    }

    /// The records from `start` up to but not including `end`.
    pub fn range(&self, start: &[u8], end: &[u8]) -> Records<'_> {
        let records: Records = match self {
            Self::Sled(db) => Box::new(db.range(start..end).map(|record| {
                let (key, stored) = record.map_err(super::sled::failure)?;
                let value = assemble(db, &key, stored)?;
                Ok((Bytes::from_owner(key), value))
            })),
            Self::Fjall { records, .. } => Box::new(records.range(start..end).map(|record| {
                let (key, value) = record.into_inner().map_err(super::fjall::failure)?;
                Ok((Bytes::from_owner(key), Bytes::from_owner(value)))
            })),
        };
        Box::new(records.map(|record| record.map_err(unreadable)))
    }

    /// The record's value, which is empty if there is none.
    pub fn get(&self, key: &[u8]) -> io::Result<Bytes> {
        let record = self.range(key, &[key, &[0]].concat()).next().transpose()?;
        Ok(record.map(|(_, value)| value).unwrap_or_default())
    }
}

fn assemble(db: &sled::Db, key: &[u8], stored: sled::IVec) -> io::Result<Bytes> {
    let Some(Ok(length)) = stored.strip_prefix(&[HEAD]).map(<[u8; 4]>::try_from) else {
        return Ok(Bytes::from_owner(stored));
    };
    let length = u32::from_be_bytes(length) as usize;
    let prefix = [&[0xff], &key[..key.len().min(16)], &xxh3_128(key).to_be_bytes()].concat();
    let piece = |number: usize| [&prefix[..], &(number as u32).to_be_bytes()].concat();
    let pieces = db.range(piece(0)..piece(length.div_ceil(PIECE_BYTES))).values();
    let value = pieces.collect::<Result<Vec<_>, _>>().map_err(super::sled::failure)?.concat();
    if value.len() == length { Ok(value.into()) } else { Err(damaged("a value lacks a piece")) }
}
