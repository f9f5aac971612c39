//! One version of a key, and its stored form: a tag byte, then the value.

use std::io;

use bytes::Bytes;
use neap_proto::Timestamp;

const TOMBSTONE: u8 = 0;
const VALUE: u8 = 1;

/// The default stands for a key with no version at all.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Version {
    pub timestamp: Timestamp,
    /// `None` if the key is absent.
    pub value: Option<Bytes>,
}

impl Version {
    /// Returns a new version with its stored form. The two share one fresh allocation, so a cached
    /// version does not keep the log entry that it came in alive.
    pub(super) fn encode(timestamp: Timestamp, value: Option<&[u8]>) -> (Self, Bytes) {
        let stored = match value {
            Some(value) => Bytes::from([&[VALUE], value].concat()),
            None => Bytes::from_static(&[TOMBSTONE]),
        };
        (Self { timestamp, value: value.map(|_| stored.slice(1..)) }, stored)
    }

    pub(super) fn decode(timestamp: Timestamp, stored: &[u8]) -> io::Result<Self> {
        match stored {
            [TOMBSTONE] => Ok(Self { timestamp, value: None }),
            [VALUE, value @ ..] => {
                Ok(Self { timestamp, value: Some(Bytes::copy_from_slice(value)) })
            }
            _ => {
                Err(super::damaged(format_args!("the version at {timestamp} has an unknown form")))
            }
        }
    }
}
