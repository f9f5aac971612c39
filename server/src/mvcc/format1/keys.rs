//! Its keys and version records. The first byte of a key names the table, and numbers are big-endian.
//!
//! | key | value |
//! | --- | --- |
//! | `a` | the access tokens |
//! | `c`, last timestamp, part | a block of the change log |
//! | `g` | what collection has removed |
//! | `m` | the meta record |
//! | `o`, bucket, sequence | a block of outcomes |
//! | `r`, timestamp, part | a deleted range |
//! | `t`, expiry, timestamp, hash of the key | the key of a version that expires |
//! | `v`, escaped key, `00 01`, inverted timestamp | one version, or a run of them from that one on |
//!
//! In an escaped key each `00` and each `ff` is followed by its complement.

use std::io;

use bytes::Bytes;

use crate::{
    mvcc::{state::split_number, version::Attributes, writer::NewVersion},
    storage::damage::damaged,
};

pub(super) const META: &[u8] = b"m";
pub(super) const TOKENS: &[u8] = b"a";
pub(super) const COLLECTED: &[u8] = b"g";
pub(super) const CHANGES: u8 = b'c';
pub(super) const OUTCOMES: u8 = b'o';
pub(super) const RANGES: u8 = b'r';
pub(super) const VERSIONS: u8 = b'v';
const TERMINATOR: [u8; 2] = [0, 1];

pub(super) const TOMBSTONE: u8 = 0;
pub(super) const VALUE: u8 = 1;
pub(super) const EXPIRING: u8 = 2;
const RUN: u8 = 3;

fn needs_escape(byte: u8) -> bool {
    byte == 0 || byte == 0xff
}

pub(super) fn version(key: &[u8], timestamp: u64) -> Vec<u8> {
    let mut stored = Vec::with_capacity(key.len() + 16);
    stored.push(VERSIONS);
    for &byte in key {
        stored.push(byte);
        stored.extend(needs_escape(byte).then_some(!byte));
    }
    stored.extend(TERMINATOR);
    stored.extend((!timestamp).to_be_bytes());
    stored
}

/// The user's key, and the timestamp under which the record is filed.
pub(super) fn split_version(stored: &[u8]) -> io::Result<(Vec<u8>, u64)> {
    let Some(([VERSIONS, escaped @ .., 0, 1], inverted)) = stored.split_last_chunk() else {
        return Err(damaged("the key of a version is malformed"));
    };
    let (mut key, mut bytes) = (Vec::with_capacity(escaped.len()), escaped.iter());
    while let Some(&byte) = bytes.next() {
        key.push(byte);
        if needs_escape(byte) {
            bytes.next();
        }
    }
    Ok((key, !u64::from_be_bytes(*inverted)))
}

/// The record's newest version at or below `snapshot`, with its timestamp. A run holds a timestamp, a
/// length (2) and a value for each of its versions, oldest first.
pub(super) fn decode_version(
    filed: u64,
    record: &Bytes,
    snapshot: u64,
) -> io::Result<Option<(u64, NewVersion)>> {
    let malformed = || damaged(format_args!("the record at {filed} is malformed"));
    let version = |value: &[u8], expires_at| NewVersion {
        value: Some(record.slice_ref(value)),
        attributes: Attributes { expires_at, ..Attributes::default() },
    };
    let only = match &record[..] {
        [TOMBSTONE] => NewVersion::default(),
        [VALUE, value @ ..] => version(value, 0),
        [EXPIRING, rest @ ..] => split_number(rest).map(|(at, value)| version(value, at))?,
        [RUN, items @ ..] => {
            let (mut rest, mut newest) = (items, None);
            while !rest.is_empty() {
                let (timestamp, after) = split_number(rest)?;
                let (length, after) = after.split_first_chunk().ok_or_else(malformed)?;
                let value;
                (value, rest) = after
                    .split_at_checked(u16::from_be_bytes(*length).into())
                    .ok_or_else(malformed)?;
                newest = (timestamp <= snapshot).then_some((timestamp, value)).or(newest);
            }
            return Ok(newest.map(|(timestamp, value)| (timestamp, version(value, 0))));
        }
        _ => return Err(malformed()),
    };
    Ok((filed <= snapshot).then_some((filed, only)))
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::arbitrary::{bytes, seeded};

    proptest! {
        #![proptest_config(seeded(2048))]

        #[test]
        fn keys_sort_by_key_and_then_newest_first(a in (bytes(), any::<u64>()), b in (bytes(), any::<u64>())) {
            let encode = |(key, at): &(Vec<u8>, u64)| version(key, *at);
            prop_assert_eq!(encode(&a).cmp(&encode(&b)), a.0.cmp(&b.0).then(b.1.cmp(&a.1)));
            prop_assert_eq!(split_version(&encode(&a))?, a);
        }

        #[test]
        fn noise_is_refused_or_is_read_within_its_bounds(tag in 0..5u8, noise in bytes()) {
            split_version(&noise).ok();
            if let Ok(Some((_, read))) = decode_version(7, &[&[tag], &noise[..]].concat().into(), u64::MAX) {
                prop_assert!(read.value.is_none_or(|value| noise.ends_with(&value)));
            }
        }
    }

    #[test]
    fn a_run_gives_its_newest_version_at_the_snapshot() {
        let item = |at: u64, value: u8| [&at.to_be_bytes()[..], &[0, 1, value]].concat();
        let run = [vec![RUN], item(5, b'a'), item(8, b'b')].concat().into();
        let at = |snapshot| {
            decode_version(3, &run, snapshot).unwrap().map(|(at, new)| (at, new.value.unwrap()))
        };
        assert_eq!([at(4), at(7), at(8)], [None, Some((5, "a".into())), Some((8, "b".into()))]);
    }
}
