//! The history: a *change* for every version written, in timestamp order, and within a commit in key order.
//!
//! ```text
//! timestamp (8)  1 if it is a delete  key length  key  [how much older the replaced version is  that version]
//! ```
//!
//! Reads in the past reach a change by a link. Watches and collection read them in order, and find where
//! to begin by a *mark*, of which there is one for every few KiB.

use std::{io, ops::ControlFlow};

use neap_proto::Timestamp;
use prost::encoding::{decode_varint, encode_varint};

use super::{
    state::{Reader, Table, split_number, time_key},
    version::Stored,
};
use crate::storage::damage::damaged;

pub(super) const MARK_EVERY_BYTES: u64 = 16 << 10;
/// How much is read at once by whatever reads on.
pub(super) const READ_BYTES: usize = 64 << 10;

pub(super) struct Change<'a> {
    pub timestamp: u64,
    pub key: &'a [u8],
    pub deleted: bool,
    pub replaced: Option<Stored<'a>>,
}

impl<'a> Change<'a> {
    pub fn encode(&self, out: &mut Vec<u8>) {
        out.extend_from_slice(&self.timestamp.to_be_bytes());
        out.push(self.deleted.into());
        encode_varint(self.key.len() as u64, out);
        out.extend_from_slice(self.key);
        if let Some(replaced) = &self.replaced {
            encode_varint(self.timestamp - replaced.timestamp, out);
            replaced.encode(out);
        }
    }

    pub fn decode(bytes: &'a [u8]) -> io::Result<Self> {
        let (timestamp, rest) = split_number(bytes)?;
        let parse = || {
            let (&deleted, mut rest) = rest.split_first()?;
            let key_bytes = decode_varint(&mut rest).ok()?.try_into().ok()?;
            let (key, mut rest) = rest.split_at_checked(key_bytes)?;
            let mut replaced = None;
            if !rest.is_empty() {
                let age = decode_varint(&mut rest).ok().filter(|&age| age > 0)?;
                replaced = Some(Stored::decode(timestamp.checked_sub(age)?, rest).ok()?);
            }
            Some(Self { timestamp, key, deleted: deleted != 0, replaced })
        };
        parse().ok_or_else(|| damaged(format_args!("the change at {timestamp} is malformed")))
    }
}

/// A change's commit, and its place in that commit. It is the same on every replica.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Place {
    pub timestamp: u64,
    pub index: u32,
}

impl Place {
    /// A place after every change of the commits up to `timestamp`, and before any later one.
    pub fn after(timestamp: Timestamp) -> Self {
        Self { timestamp: timestamp.get().saturating_add(1), index: 0 }
    }

    /// Every commit up to here lies wholly before this place.
    pub fn through(self) -> Timestamp {
        (self.timestamp - 1).into()
    }

    /// The place of the next change, which has this timestamp.
    pub fn next(self, timestamp: u64) -> Self {
        Self { timestamp, index: if timestamp == self.timestamp { self.index + 1 } else { 0 } }
    }

    pub fn key(self) -> [u8; 12] {
        time_key(self.timestamp, self.index)
    }
}

impl Reader<'_> {
    /// Visits the changes from `first` on, which must be above the watermark.
    pub(super) fn changes_from<B>(
        self,
        first: Place,
        mut visit: impl FnMut(Place, Change) -> ControlFlow<B>,
    ) -> io::Result<Option<B>> {
        let past_first = time_key(first.timestamp, first.index + 1);
        let mut marks = self.range(Table::Marks, &[], &past_first).reverse(true);
        let (mut offsets, mut marked) = (self.state.history.clone(), None);
        if let Some(mark) = marks.next()?.filter(|mark| mark.stamp >= offsets.start) {
            let (timestamp, index) = split_number(mark.key)?;
            let index = u32::from_be_bytes(index.try_into().map_err(damaged)?);
            (offsets.start, marked) = (mark.stamp, Some(Place { timestamp, index }));
        }
        let mut records = self.files.history.records(offsets, self.access, READ_BYTES);
        let mut place = Place::default();
        while let Some(record) = records.next()? {
            let (timestamp, _) = split_number(&record)?;
            place = marked.take().unwrap_or(place.next(timestamp));
            if place >= first
                && let ControlFlow::Break(result) = visit(place, Change::decode(&record)?)
            {
                return Ok(Some(result));
            }
        }
        Ok(None)
    }
}
