//! Keeps sled's pages small, by storing a large value as a short head and a run of pieces.
//!
//! sled gives a page of over 128 KiB a file of its own. It needs new disk space for that file even to
//! remove a key from the page, and often forgets to delete the old one. Smaller pages stay in its one
//! log file, where space can be reserved and is used again.

use std::io;

use sled::{Batch, IVec, Tree};
use xxhash_rust::xxh3::xxh3_128;

/// A page holds up to about 20 records.
const PIECE_BYTES: usize = 5 << 10;
/// Starts a head, before the value's length. A value that starts with it is never stored whole.
const HEAD: u8 = 0xfe;
/// Starts the key of every piece, and no other key.
const PIECES: u8 = 0xff;

/// The start of `key` keeps neighbours' pieces together, and its hash keeps them apart.
fn piece_key(key: &[u8], number: usize) -> Vec<u8> {
    let start = &key[..key.len().min(16)];
    [&[PIECES], start, &xxh3_128(key).to_be_bytes(), &(number as u32).to_be_bytes()].concat()
}

/// The length of the value, if `stored` is a head.
fn length_in_head(stored: &[u8]) -> Option<usize> {
    let length = stored.strip_prefix(&[HEAD])?.try_into().ok()?;
    Some(u32::from_be_bytes(length) as usize)
}

/// Writing over a longer value leaves its last pieces unused. Only short values are written over, so
/// that is not worth a read on every write.
pub(super) fn insert(writes: &mut Batch, key: &[u8], value: &[u8]) {
    if value.len() <= PIECE_BYTES && value.first() != Some(&HEAD) {
        return writes.insert(key, value);
    }
    writes.insert(key, [&[HEAD][..], &(value.len() as u32).to_be_bytes()].concat());
    for (number, piece) in value.chunks(PIECE_BYTES).enumerate() {
        writes.insert(piece_key(key, number), piece);
    }
}

pub(super) fn remove(tree: &Tree, writes: &mut Batch, key: &[u8]) -> io::Result<()> {
    let length = tree.get(key)?.and_then(|stored| length_in_head(&stored)).unwrap_or(0);
    (0..length.div_ceil(PIECE_BYTES)).for_each(|number| writes.remove(piece_key(key, number)));
    writes.remove(key);
    Ok(())
}

/// The value that `stored` is or stands for; `None` if `key` has been removed since it was read.
pub(super) fn assemble(tree: &Tree, key: &[u8], stored: IVec) -> io::Result<Option<IVec>> {
    let Some(length) = length_in_head(&stored) else { return Ok(Some(stored)) };
    let pieces = tree.range(piece_key(key, 0)..piece_key(key, length.div_ceil(PIECE_BYTES)));
    let value = pieces.values().collect::<Result<Vec<_>, _>>()?.concat();
    match value.len() == length {
        true => Ok(Some(value.into())),
        false if !tree.contains_key(key)? => Ok(None),
        false => Err(io::Error::new(io::ErrorKind::InvalidData, "a stored value lacks a piece")),
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::engine::{Engine, sled::Sled};

    #[test]
    fn values_of_any_size_come_back_whole_and_get_no_file_of_their_own() -> io::Result<()> {
        let dir = tempfile::tempdir()?;
        let engine = Sled::open(dir.path())?;
        let sized = [0, PIECE_BYTES, PIECE_BYTES + 1, 2 * PIECE_BYTES, 2 << 20];
        let mut values: Vec<Vec<u8>> =
            sized.map(|n| (0..n).map(|at| (at % 251) as u8).collect()).into();
        values.push(vec![HEAD, 0, 0, 0, 9]);
        let records = || (0..).map(|key: u8| vec![key]).zip(&values);
        engine.write(records().map(|(key, value)| (key, Some(value.clone().into()))).collect())?;

        let mut cursor = engine.range(&[0], &[PIECES], false);
        for (key, value) in records() {
            assert!(engine.get(&key)?.is_some_and(|found| found == *value));
            assert!(cursor.next()? == Some((&key, value)));
        }
        assert!(cursor.next()?.is_none());

        engine.write(records().map(|(key, _)| (key, None)).collect())?;
        engine.flush()?;
        assert!(engine.range(&[0], &[PIECES, 0xff], false).next()?.is_none(), "a piece is left");
        assert_eq!(std::fs::read_dir(dir.path().join("blobs"))?.count(), 0);
        Ok(())
    }
}
