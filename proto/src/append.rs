//! The keys that appends write. See `Mutation.Append` in kv.proto.

use bytes::Bytes;

use crate::{KeyRange, Timestamp};

/// The type code of a versionstamp in the tuple encoding.
const VERSIONSTAMP: u8 = 0x33;
/// How much longer a key is than its prefix.
pub const SUFFIX_BYTES: usize = 13;

/// The key of the append that has `place` appends before it in the commit at `timestamp`.
pub fn key(prefix: &[u8], timestamp: Timestamp, place: u32) -> Bytes {
    [prefix, &[VERSIONSTAMP], &timestamp.get().to_be_bytes(), &place.to_be_bytes()].concat().into()
}

/// All the keys that an append to `prefix` may write.
pub fn range(prefix: &[u8]) -> KeyRange {
    KeyRange::prefix([prefix, &[VERSIONSTAMP]].concat())
}
