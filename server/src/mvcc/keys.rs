//! How the state is laid out in the engine's one keyspace. The first byte names the table.
//!
//! | key | value |
//! | --- | --- |
//! | `a` | the access tokens |
//! | `c`, last timestamp, part | a block of the change log |
//! | `e` | how far versions have been written early |
//! | `g` | what collection has removed |
//! | `m` | the meta record |
//! | `o`, bucket, sequence | a block of outcomes |
//! | `r`, timestamp, part | a deleted range |
//! | `t`, expiry, timestamp, hash of the key | the key of a version that expires |
//! | `v`, escaped key, `00 01`, inverted timestamp | one version, or a run of them from that one on |
//!
//! Numbers are big-endian. A user's key is escaped (`00` becomes `00 ff`) and terminated, so that all
//! versions of `a` sort before any version of `a\0` or `ab`. The inverted timestamp puts the newest
//! version first. `ff` is escaped too, as `ff 00`: sled steps back over a page boundary by seeking to a
//! key that ends in four `ff`, and loops until it panics if real keys have such runs.

use std::{borrow::Cow, io};

use neap_proto::{KeyRange, Timestamp};

pub(super) const META: &[u8] = b"m";
pub(super) const TOKENS: &[u8] = b"a";
pub(super) const COLLECTED: &[u8] = b"g";
pub(super) const EARLY: &[u8] = b"e";
/// The tables after this, of expiries and versions, may be written before the meta record.
pub(super) const EARLY_TABLES: &[u8] = b"s";
const CHANGES: u8 = b'c';
const OUTCOMES: u8 = b'o';
const RANGES: u8 = b'r';
const EXPIRIES: u8 = b't';
const VERSIONS: u8 = b'v';

pub(super) const CHANGES_END: &[u8] = &[CHANGES + 1];
pub(super) const RANGES_END: &[u8] = &[RANGES + 1];
/// Above every key of every table.
pub(super) const END: &[u8] = &[0xff];

const TERMINATOR: [u8; 2] = [0, 1];

/// A decoded engine key.
pub(super) enum Key<'a> {
    Meta,
    Tokens,
    Early,
    Collected,
    Changes { last: Timestamp },
    Outcomes { sequence: u64 },
    Range { timestamp: Timestamp },
    Expiry { timestamp: Timestamp },
    Version(VersionKey<'a>),
}

pub(super) struct VersionKey<'a> {
    /// The user's key as it is encoded. Equal keys have equal prefixes.
    pub prefix: &'a [u8],
    pub timestamp: Timestamp,
}

pub(super) fn decode(key: &[u8]) -> io::Result<Key<'_>> {
    let number = |bytes: &[u8]| u64::from_be_bytes(bytes.try_into().expect("eight bytes"));
    match key {
        META => Ok(Key::Meta),
        TOKENS => Ok(Key::Tokens),
        EARLY => Ok(Key::Early),
        COLLECTED => Ok(Key::Collected),
        [CHANGES, rest @ ..] if rest.len() == 12 => {
            Ok(Key::Changes { last: number(&rest[..8]).into() })
        }
        [OUTCOMES, rest @ ..] if rest.len() == 16 => {
            Ok(Key::Outcomes { sequence: number(&rest[8..]) })
        }
        [RANGES, rest @ ..] if rest.len() == 12 => {
            Ok(Key::Range { timestamp: number(&rest[..8]).into() })
        }
        [EXPIRIES, rest @ ..] if rest.len() == 32 => {
            Ok(Key::Expiry { timestamp: number(&rest[8..16]).into() })
        }
        _ => match VersionKey::decode(key)? {
            version if is_well_escaped(version.prefix) => Ok(Key::Version(version)),
            _ => Err(bad_key(key)),
        },
    }
}

fn bad_key(key: &[u8]) -> io::Error {
    super::damaged(format_args!("bad key {}", neap_proto::text::quote(key)))
}

fn is_well_escaped(prefix: &[u8]) -> bool {
    let mut bytes = prefix[1..prefix.len() - TERMINATOR.len()].iter();
    while let Some(&byte) = bytes.next() {
        if needs_escape(byte) && bytes.next() != Some(&!byte) {
            return false;
        }
    }
    true
}

impl<'a> VersionKey<'a> {
    pub fn decode(key: &'a [u8]) -> io::Result<Self> {
        match key.split_last_chunk() {
            Some((prefix @ [VERSIONS, _, .., 0, 1], inverted)) => {
                Ok(Self { prefix, timestamp: (!u64::from_be_bytes(*inverted)).into() })
            }
            _ => Err(bad_key(key)),
        }
    }
}

/// The user's key in a [`VersionKey::prefix`].
pub(super) fn user_key(prefix: &[u8]) -> Cow<'_, [u8]> {
    let escaped = &prefix[1..prefix.len() - TERMINATOR.len()];
    if !any_needs_escape(escaped) {
        return escaped.into();
    }
    let mut key = Vec::with_capacity(escaped.len());
    let mut bytes = escaped.iter();
    while let Some(&byte) = bytes.next() {
        key.push(byte);
        if needs_escape(byte) {
            bytes.next();
        }
    }
    key.into()
}

fn needs_escape(byte: u8) -> bool {
    byte == 0 || byte == 0xff
}

/// With no early exit, which lets the compiler test many bytes at once.
fn any_needs_escape(key: &[u8]) -> bool {
    key.iter().fold(false, |any, &byte| any | needs_escape(byte))
}

/// What every version of `key` starts with.
pub(super) fn version_prefix(key: &[u8]) -> Vec<u8> {
    let mut prefix = Vec::with_capacity(key.len() + 16);
    prefix.push(VERSIONS);
    if any_needs_escape(key) {
        for &byte in key {
            prefix.push(byte);
            if needs_escape(byte) {
                prefix.push(!byte);
            }
        }
    } else {
        prefix.extend_from_slice(key);
    }
    prefix.extend(TERMINATOR);
    prefix
}

pub(super) fn version(key: &[u8], timestamp: Timestamp) -> Vec<u8> {
    with_timestamp(version_prefix(key), timestamp)
}

pub(super) fn with_timestamp(mut prefix: Vec<u8>, timestamp: Timestamp) -> Vec<u8> {
    prefix.extend((!timestamp.get()).to_be_bytes());
    prefix
}

/// The first engine key after every version with this prefix.
pub(super) fn after_versions(prefix: &[u8]) -> Vec<u8> {
    let mut after = prefix.to_vec();
    *after.last_mut().expect("a prefix is terminated") += 1;
    after
}

/// The engine keys between which the versions of `range` lie.
pub(super) fn versions_in(range: &KeyRange) -> (Vec<u8>, Vec<u8>) {
    let end = if range.end.is_empty() { vec![VERSIONS + 1] } else { version_prefix(&range.end) };
    (version_prefix(&range.start), end)
}

pub(super) fn changes(last: Timestamp, part: u32) -> Vec<u8> {
    [&[CHANGES][..], &last.get().to_be_bytes(), &part.to_be_bytes()].concat()
}

pub(super) fn range(timestamp: Timestamp, part: u32) -> Vec<u8> {
    [&[RANGES][..], &timestamp.get().to_be_bytes(), &part.to_be_bytes()].concat()
}

pub(super) fn outcomes(bucket: u64, sequence: u64) -> Vec<u8> {
    [&[OUTCOMES][..], &bucket.to_be_bytes(), &sequence.to_be_bytes()].concat()
}

/// Before the expiry index's entries for `expires_at` and later.
pub(super) fn expiries_from(expires_at: u64) -> Vec<u8> {
    [&[EXPIRIES][..], &expires_at.to_be_bytes()].concat()
}

/// A version that is written when it is due already is filed just after its own timestamp.
pub(super) fn expiry(expires_at: u64, timestamp: Timestamp, key: &[u8]) -> Vec<u8> {
    let hash = xxhash_rust::xxh3::xxh3_128(key).to_be_bytes();
    [
        &expiries_from(expires_at.max(timestamp.next().get()))[..],
        &timestamp.get().to_be_bytes(),
        &hash,
    ]
    .concat()
}
