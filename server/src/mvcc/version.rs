//! One version of a key, and the records that hold versions.
//!
//! A record is filed under its key and the timestamp of its first version. It opens with a tag:
//!
//! ```text
//! 00                                        a tombstone
//! 01 value                                  a long value
//! 02 expiry value                           a value with a TTL
//! 03 (timestamp length value) ...           a run of short values, oldest first
//! ```
//!
//! Runs are what make a hot key cheap. Its overwrites within one [epoch] join one record, which the
//! engine is given once and collection removes once. Whether a version joins depends on replicated state
//! alone, so applying the log again gives the same records.

use std::io;

use bytes::Bytes;
use neap_proto::{Timestamp, v1};

const TOMBSTONE: u8 = 0;
const VALUE: u8 = 1;
const EXPIRING: u8 = 2;
const RUN: u8 = 3;

const RUN_BYTES: usize = 4 << 10;
const SHORT_VALUE_BYTES: usize = 1 << 10;
const ITEM_HEADER_BYTES: usize = 10;

/// Numbers the stretches of 2,048 ms.
pub(super) fn epoch(timestamp: Timestamp) -> u64 {
    timestamp.unix_ms() >> 11
}

/// The default stands for a key with no version at all.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Version {
    pub timestamp: Timestamp,
    /// `None` if the key is absent.
    pub value: Option<Bytes>,
    /// The timestamp at which the value is due to be deleted; 0 if never.
    pub expires_at: u64,
    /// The timestamp under which its record is filed.
    pub(super) filed: Timestamp,
    /// Where it ends in its record, if that is a run; otherwise 0.
    pub(super) run_end: usize,
}

/// A new version, ready to be stored. Its parts share one fresh allocation, so that a cached version does
/// not keep the log entry that it came in alive.
pub(super) struct Encoded {
    pub key: Bytes,
    pub version: Version,
    /// What its record holds from `offset` on.
    pub stored: Bytes,
    pub offset: usize,
}

/// A version as its record has it.
#[derive(Clone, Copy)]
pub(super) struct Item<'a> {
    pub timestamp: Timestamp,
    value: Option<&'a [u8]>,
    expires_at: u64,
    filed: Timestamp,
    pub run_end: usize,
}

impl Version {
    /// Encodes it as the successor of `previous`. Collection may rewrite a record that is filed at or
    /// below the watermark, so none joins such a one.
    pub(super) fn encode(&self, key: &[u8], previous: &Self, watermark: Timestamp) -> Encoded {
        let (mut filed, mut offset, mut run_end) = (self.timestamp, 0, 0);
        let mut stored = Bytes::from(match (&self.value, self.expires_at) {
            (None, _) => [key, &[TOMBSTONE]].concat(),
            (Some(value), 0) if value.len() > SHORT_VALUE_BYTES => [key, &[VALUE], value].concat(),
            (Some(value), 0) => {
                let bytes = ITEM_HEADER_BYTES + value.len();
                let open =
                    previous.filed > watermark && epoch(previous.filed) == epoch(self.timestamp);
                if open && (1..=RUN_BYTES - bytes).contains(&previous.run_end) {
                    (filed, offset) = (previous.filed, previous.run_end);
                }
                let tag = if offset == 0 { &[RUN][..] } else { &[] };
                run_end = offset + tag.len() + bytes;
                let (timestamp, length) = (self.timestamp.get(), value.len() as u16);
                [key, tag, &timestamp.to_be_bytes(), &length.to_be_bytes(), value].concat()
            }
            (Some(value), at) => [key, &[EXPIRING], &at.to_be_bytes(), value].concat(),
        });
        let key = stored.split_to(key.len());
        let value = self.value.as_ref().map(|value| stored.slice(stored.len() - value.len()..));
        Encoded { key, version: Self { value, filed, run_end, ..*self }, stored, offset }
    }

    /// The record's newest version at or below `snapshot`, or else the default.
    pub(super) fn decode(filed: Timestamp, stored: &[u8], snapshot: Timestamp) -> io::Result<Self> {
        Self::decode_with(filed, stored, snapshot, Bytes::copy_from_slice)
    }

    /// As [`Version::decode`], with the value where `copy` puts it.
    pub(super) fn decode_with(
        filed: Timestamp,
        stored: &[u8],
        snapshot: Timestamp,
        copy: impl FnOnce(&[u8]) -> Bytes,
    ) -> io::Result<Self> {
        let mut newest = None;
        for_each_item(filed, stored, |item| {
            newest = (item.timestamp <= snapshot).then_some(item).or(newest)
        })?;
        Ok(newest.map(|item| item.into_version(copy)).unwrap_or_default())
    }

    pub fn expires_before(&self, now: u64) -> bool {
        (1..now).contains(&self.expires_at)
    }

    /// The version number that callers see, which is 0 for an absent key.
    pub fn number(&self) -> u64 {
        if self.value.is_some() { self.timestamp.get() } else { 0 }
    }
}

/// Visits a record's versions, oldest first.
pub(super) fn for_each_item<'a>(
    filed: Timestamp,
    stored: &'a [u8],
    mut visit: impl FnMut(Item<'a>),
) -> io::Result<()> {
    let unknown = || super::damaged(format_args!("the record at {filed} has an unknown form"));
    let only = Item { timestamp: filed, value: None, expires_at: 0, filed, run_end: 0 };
    match stored {
        [TOMBSTONE] => visit(only),
        [VALUE, value @ ..] => visit(Item { value: Some(value), ..only }),
        [EXPIRING, rest @ ..] => {
            let (at, value) =
                rest.split_first_chunk().filter(|(at, _)| **at != [0; 8]).ok_or_else(unknown)?;
            visit(Item { value: Some(value), expires_at: u64::from_be_bytes(*at), ..only });
        }
        [RUN, items @ ..] if !items.is_empty() => {
            let mut rest = items;
            while !rest.is_empty() {
                let ([timestamp @ .., high, low], after) =
                    rest.split_first_chunk::<ITEM_HEADER_BYTES>().ok_or_else(unknown)?;
                let value;
                (value, rest) = after
                    .split_at_checked(u16::from_be_bytes([*high, *low]).into())
                    .ok_or_else(unknown)?;
                let (timestamp, run_end) =
                    (u64::from_be_bytes(*timestamp).into(), stored.len() - rest.len());
                visit(Item { timestamp, value: Some(value), run_end, ..only });
            }
        }
        _ => return Err(unknown()),
    }
    Ok(())
}

/// The record without its versions after `timestamp`, which must not be before it is filed.
pub(super) fn up_to(filed: Timestamp, stored: &[u8], timestamp: Timestamp) -> io::Result<&[u8]> {
    let mut end = 0;
    for_each_item(filed, stored, |item| {
        end = if item.timestamp <= timestamp { item.run_end } else { end }
    })?;
    Ok(if end == 0 { stored } else { &stored[..end] })
}

/// The run without its versions before `timestamp`.
pub(super) fn run_from(filed: Timestamp, stored: &[u8], timestamp: Timestamp) -> io::Result<Bytes> {
    let mut start = 1;
    for_each_item(filed, stored, |item| {
        start = if item.timestamp < timestamp { item.run_end } else { start }
    })?;
    Ok([&[RUN], &stored[start..]].concat().into())
}

impl Item<'_> {
    pub fn into_version(self, copy: impl FnOnce(&[u8]) -> Bytes) -> Version {
        let Self { timestamp, value, expires_at, filed, run_end } = self;
        Version { timestamp, value: value.map(copy), expires_at, filed, run_end }
    }
}

impl From<Item<'_>> for Version {
    fn from(item: Item<'_>) -> Self {
        item.into_version(Bytes::copy_from_slice)
    }
}

impl From<Version> for v1::Lookup {
    fn from(version: Version) -> Self {
        Self { version: version.number(), value: version.value, expires_at: version.expires_at }
    }
}
