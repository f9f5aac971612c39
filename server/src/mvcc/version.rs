//! One version of a key, as the tables and the history store it. Its timestamp is stored beside it.
//!
//! ```text
//! kind (1)  age  writes  expiry  lease  link  depth  length of the skips  [revisions]  skips  value
//! ```
//!
//! The numbers are varints. The two revisions are left out if they are the [derived] ones.
//!
//! The value is absent for a tombstone. A large one is a reference to a block, so that
//! whatever moves or passes a version does not pay for a large value.
//!
//! The versions of a key form a skip list. Each links to the change that holds its predecessor, and every
//! 16th, 256th and so on is an *anchor* that later ones link to as well. So a read in the past takes at most
//! 15 steps for each power of 16, however hot the key.

use std::io;

use bytes::Bytes;
use neap_proto::{Timestamp, v1};
use prost::encoding::{decode_varint, encode_varint};

use super::revisions::derived;
use crate::{
    ids::LeaseId,
    storage::{
        btree::{BlockRef, Entry},
        damage::damaged,
    },
};

/// A longer value is a block of its own.
pub(super) const INLINE_BYTES: usize = 1 << 10;
/// Each level of anchors is this many bits of the depth.
const LEVEL_BITS: u32 = 4;

const TOMBSTONE: u8 = 0;
const INLINE: u8 = 1;
const BLOCK: u8 = 2;
/// Added to the kind.
const HAS_REVISIONS: u8 = 4;

/// A version as callers get it. The default stands for a key with no version at all.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Version {
    pub timestamp: Timestamp,
    /// `None` if the key is absent.
    pub value: Option<Bytes>,
    pub attributes: Attributes,
}

/// What a version holds besides its value. In a tombstone, all but `mod_revision` are 0.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Attributes {
    /// The timestamp at which the value is due to be deleted; 0 if never.
    pub expires_at: u64,
    /// The timestamp of the key's first version since it was last absent.
    pub created: u64,
    /// How many versions it has had from that one on.
    pub writes: u64,
    /// The lease that the key goes with, or [`LeaseId::NONE`].
    pub lease: LeaseId,
    /// The [revision](super::revisions) of the commit that wrote it; 0 for the delete of a key that was absent.
    pub mod_revision: u64,
    /// The revision at `created`.
    pub create_revision: u64,
}

impl Attributes {
    pub(super) fn entry(self, key: Bytes, value: Bytes, version: u64) -> v1::Entry {
        let Self { expires_at, created, writes, lease, mod_revision, create_revision } = self;
        let lease = lease.get();
        v1::Entry {
            key,
            value,
            version,
            expires_at,
            created,
            writes,
            lease,
            mod_revision,
            create_revision,
        }
    }
}

impl Version {
    /// `None` if the key is absent.
    pub fn into_entry(self, key: Bytes) -> Option<v1::Entry> {
        Some(self.attributes.entry(key, self.value?, self.timestamp.get()))
    }
}

/// What a present key counts for in the totals of the live table.
pub(super) fn live_bytes(key: &[u8], value_bytes: usize) -> u64 {
    (key.len() + value_bytes) as u64
}

impl From<Version> for v1::Lookup {
    fn from(Version { timestamp, value, attributes }: Version) -> Self {
        let version = if value.is_some() { timestamp.get() } else { 0 };
        let Attributes { expires_at, created, writes, lease, .. } = attributes;
        Self { version, value, expires_at, created, writes, lease: lease.get() }
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(super) enum Value<'a> {
    #[default]
    Tombstone,
    Inline(&'a [u8]),
    Block(BlockRef),
}

impl Value<'_> {
    /// `None` for a tombstone.
    pub fn len(self) -> Option<usize> {
        match self {
            Self::Tombstone => None,
            Self::Inline(value) => Some(value.len()),
            Self::Block(block) => Some(block.len as usize),
        }
    }
}

/// A version as it is stored.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(super) struct Stored<'a> {
    pub timestamp: u64,
    pub value: Value<'a>,
    pub attributes: Attributes,
    /// The offset in the history of the change that wrote it, which holds the version before.
    pub link: u64,
    /// How many versions its chain had before it.
    pub depth: u64,
    /// For each level, how far its anchor's timestamp and link are before those of the level below.
    pub skips: &'a [u8],
}

impl<'a> Stored<'a> {
    pub fn in_entry(entry: Entry<'a>) -> io::Result<Self> {
        Self::decode(entry.stamp, entry.value)
    }

    pub fn decode(timestamp: u64, bytes: &'a [u8]) -> io::Result<Self> {
        let parse = || {
            let (&kind, mut rest) = bytes.split_first()?;
            let mut number = || decode_varint(&mut rest).ok();
            let created = timestamp.wrapping_sub(number()?);
            let (writes, expires_at, lease) = (number()?, number()?, number()?.into());
            let (link, depth, skips_bytes) = (number()?, number()?, number()?);
            let created = if kind & !HAS_REVISIONS == TOMBSTONE { 0 } else { created };
            let (mod_revision, create_revision) = match kind & HAS_REVISIONS {
                0 => (derived::revision(timestamp), derived::revision(created)),
                _ => number()
                    .zip(number())
                    .map(|(newest, age)| (newest, newest.wrapping_sub(age)))?,
            };
            let (skips, value) = rest.split_at_checked(skips_bytes.try_into().ok()?)?;
            let attributes =
                Attributes { expires_at, created, writes, lease, mod_revision, create_revision };
            let (value, attributes) = match kind & !HAS_REVISIONS {
                TOMBSTONE => {
                    (Value::Tombstone, Attributes { mod_revision, ..Attributes::default() })
                }
                INLINE => (Value::Inline(value), attributes),
                BLOCK => (Value::Block(BlockRef::decode(value).ok()?), attributes),
                _ => return None,
            };
            Some(Self { timestamp, value, attributes, link, depth, skips })
        };
        parse().ok_or_else(|| damaged(format_args!("the version at {timestamp} is malformed")))
    }

    pub fn encode(&self, out: &mut Vec<u8>) {
        let block;
        let (kind, value): (_, &[u8]) = match self.value {
            Value::Tombstone => (TOMBSTONE, &[]),
            Value::Inline(value) => (INLINE, value),
            Value::Block(stored) => {
                block = stored.encode();
                (BLOCK, &block)
            }
        };
        let Attributes { expires_at, created, writes, lease, mod_revision, create_revision } =
            self.attributes;
        // So a version of protocol 2 keeps its bytes, which a node of the last release may be sent.
        let has_revisions =
            [mod_revision, create_revision] != [self.timestamp, created].map(derived::revision);
        out.push(if has_revisions { kind | HAS_REVISIONS } else { kind });
        let age = if kind == TOMBSTONE { 0 } else { self.timestamp.wrapping_sub(created) };
        let skips_bytes = self.skips.len() as u64;
        for number in [age, writes, expires_at, lease.get(), self.link, self.depth, skips_bytes] {
            encode_varint(number, out);
        }
        if has_revisions {
            encode_varint(mod_revision, out);
            encode_varint(mod_revision.wrapping_sub(create_revision), out);
        }
        out.extend_from_slice(self.skips);
        out.extend_from_slice(value);
    }

    pub fn is_present(&self) -> bool {
        self.value != Value::Tombstone
    }

    /// The timestamp and link of each level's anchor, newest first.
    fn anchors(&self) -> impl Iterator<Item = (u64, u64)> {
        let (mut rest, mut timestamp, mut link) = (self.skips, self.timestamp, self.link);
        std::iter::from_fn(move || {
            timestamp = timestamp.checked_sub(decode_varint(&mut rest).ok()?)?;
            link = link.checked_sub(decode_varint(&mut rest).ok()?)?;
            Some((timestamp, link))
        })
    }

    /// The link to follow to get closest to `snapshot`, which is before this version, without passing it.
    pub fn link_towards(&self, snapshot: u64) -> u64 {
        let later = self.anchors().take_while(|(timestamp, _)| *timestamp > snapshot);
        later.last().map_or(self.link, |(_, link)| link)
    }

    /// Appends the skips of the version that follows this one, with this `timestamp` and `link`. No read
    /// goes to an anchor at or below the watermark.
    pub fn next_skips(&self, mut timestamp: u64, mut link: u64, watermark: u64, out: &mut Vec<u8>) {
        let levels = if self.depth == 0 { 0 } else { self.depth.trailing_zeros() / LEVEL_BITS };
        let own = std::iter::repeat_n((self.timestamp, self.link), levels as usize);
        let anchors = own.chain(self.anchors().skip(levels as usize));
        for anchor in anchors.take_while(|(timestamp, _)| *timestamp > watermark) {
            encode_varint(timestamp - anchor.0, out);
            encode_varint(link - anchor.1, out);
            (timestamp, link) = anchor;
        }
    }
}
