//! One version of a key, and its stored form: a tag byte, the time it expires if it does, and the value.

use std::io;

use bytes::Bytes;
use neap_proto::{Timestamp, v1};

const TOMBSTONE: u8 = 0;
const VALUE: u8 = 1;
const EXPIRING: u8 = 2;

/// The default stands for a key with no version at all.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Version {
    pub timestamp: Timestamp,
    /// `None` if the key is absent.
    pub value: Option<Bytes>,
    /// The timestamp at which the value is due to be deleted; 0 if never.
    pub expires_at: u64,
}

impl Version {
    /// Returns the version again with its stored form. The two share one fresh allocation, so a cached
    /// version does not keep the log entry that it came in alive.
    pub(super) fn encode(&self) -> (Self, Bytes) {
        let stored = match (&self.value, self.expires_at) {
            (None, _) => Bytes::from_static(&[TOMBSTONE]),
            (Some(value), 0) => [&[VALUE][..], value].concat().into(),
            (Some(value), at) => [&[EXPIRING][..], &at.to_be_bytes(), value].concat().into(),
        };
        let value = self.value.as_ref().map(|value| stored.slice(stored.len() - value.len()..));
        (Self { value, ..*self }, stored)
    }

    pub(super) fn decode(timestamp: Timestamp, stored: &[u8]) -> io::Result<Self> {
        let unknown =
            || super::damaged(format_args!("the version at {timestamp} has an unknown form"));
        let (value, expires_at) = match stored {
            [TOMBSTONE] => (None, 0),
            [VALUE, value @ ..] => (Some(value), 0),
            [EXPIRING, rest @ ..] => match rest.split_first_chunk() {
                Some((at, value)) if *at != [0; 8] => (Some(value), u64::from_be_bytes(*at)),
                _ => return Err(unknown()),
            },
            _ => return Err(unknown()),
        };
        Ok(Self { timestamp, value: value.map(Bytes::copy_from_slice), expires_at })
    }

    pub fn expires_before(&self, now: u64) -> bool {
        (1..now).contains(&self.expires_at)
    }

    /// The version number that callers see, which is 0 for an absent key.
    pub fn number(&self) -> u64 {
        if self.value.is_some() { self.timestamp.get() } else { 0 }
    }
}

impl From<Version> for v1::Lookup {
    fn from(version: Version) -> Self {
        Self { version: version.number(), value: version.value, expires_at: version.expires_at }
    }
}
