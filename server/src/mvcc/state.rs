//! What the state is made of: sorted tables, two journals, and a few counters.

use std::{io, ops::Range, sync::Arc};

use super::version::{Stored, live_bytes};
use crate::{
    pb::{Collected, Meta, Tokens},
    storage::{
        btree::{Access, Cursor, Found, Pager, Totals, Tree, Weigh},
        journal::Journal,
    },
};

/// Numbers in keys are big-endian. The order here is that of the stored format.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Table {
    /// Each present key, with its newest [version](super::version). The stamp is its timestamp.
    Live,
    /// Likewise, each key whose newest version is a tombstone that has not been collected.
    Deleted,
    /// The expiry and then the key, for each live version with a TTL.
    Expiries,
    /// A timestamp and a part (4), with a range that the commit deleted. Parts count from 0, in key order.
    DeletedRanges,
    /// A timestamp and a place in that commit (4). The stamp is its offset in the [history](super::changes).
    Marks,
    /// A bucket and a sequence number, with a block of [outcomes](super::outcomes).
    Outcomes,
    /// When an access token was created, with the token.
    Tokens,
    /// A lease's id, with the [lease](super::leases). The stamp is when it was granted.
    Leases,
    /// The lease's id and then the key, for each live version that goes with a lease.
    LeasedKeys,
    /// The first [revision](super::revisions) of each run. The stamp is its timestamp.
    Revisions,
    /// A [feed](super::feeds)'s name, with the feed.
    Feeds,
    /// A timestamp and a place (4), with the position before an ack of that commit, and the feed's name.
    Acks,
    /// A period and the hash of an [`Idempotency-Key`](super::idempotency), with the request's outcome.
    IdempotencyKeys,
}

impl Table {
    pub const ALL: [Self; 13] = [
        Self::Live,
        Self::Deleted,
        Self::Expiries,
        Self::DeletedRanges,
        Self::Marks,
        Self::Outcomes,
        Self::Tokens,
        Self::Leases,
        Self::LeasedKeys,
        Self::Revisions,
        Self::Feeds,
        Self::Acks,
        Self::IdempotencyKeys,
    ];

    pub fn weigh_at(index: usize) -> Weigh {
        Self::ALL[index].weigh()
    }

    /// Only the live table counts bytes.
    pub fn weigh(self) -> Weigh {
        match self {
            Self::Live => |entry| {
                let value_bytes =
                    Stored::in_entry(entry).ok().and_then(|stored| stored.value.len());
                live_bytes(entry.key, value_bytes.unwrap_or(0))
            },
            _ => |_| 0,
        }
    }
}

/// A key of the tables that go by a timestamp and a number.
pub(super) fn time_key(timestamp: u64, number: u32) -> [u8; 12] {
    let mut key = [0; 12];
    key[..8].copy_from_slice(&timestamp.to_be_bytes());
    key[8..].copy_from_slice(&number.to_be_bytes());
    key
}

/// The number that `bytes` start with, and the rest.
pub(super) fn split_number(bytes: &[u8]) -> io::Result<(u64, &[u8])> {
    let (number, rest) = bytes
        .split_first_chunk()
        .ok_or_else(|| crate::storage::damage::damaged("a record is cut short"))?;
    Ok((u64::from_be_bytes(*number), rest))
}

/// Where a state's contents are stored. All the states of one store share them.
pub(super) struct Files {
    pub pager: Arc<Pager>,
    pub history: Arc<Journal>,
    pub outcomes: Arc<Journal>,
    /// Tells these journals from those of a copy that is built beside them.
    pub journals_number: u64,
    pub summaries: super::range_deletes::Summaries,
}

impl Files {
    pub fn journals(&self) -> [&Arc<Journal>; 2] {
        [&self.history, &self.outcomes]
    }

    pub fn write_journals(&self) -> io::Result<()> {
        self.history.write().and_then(|()| self.outcomes.write())
    }
}

/// The whole state at one moment. A clone shares the pages.
#[derive(Clone, Default)]
pub(super) struct State {
    pub tables: [Tree; Table::ALL.len()],
    /// The offsets of each journal that belong to it.
    pub history: Range<u64>,
    pub outcomes: Range<u64>,
    /// How many ids have been given to large values.
    pub values: u64,
    pub meta: Meta,
    pub collected: Collected,
    /// The same as its table. It is one allocation until they change.
    pub tokens: Arc<Tokens>,
    /// The same as their table.
    pub feeds: super::feeds::Feeds,
    /// The memory of the pages that no checkpoint has begun to write, and of all that are not written.
    pub dirty_bytes: u64,
    pub held_bytes: u64,
    /// With more than this dirty, writes have to wait for the engine.
    pub dirty_limit: u64,
    /// Keeps what it refers to from being removed as [garbage](super::garbage).
    pub pin: Arc<()>,
}

impl State {
    /// In the order of [`Files::journals`].
    pub fn journal_offsets(&self) -> [Range<u64>; 2] {
        [self.history.clone(), self.outcomes.clone()]
    }

    pub fn stored_bytes(&self) -> u64 {
        self.meta.bytes_written.saturating_sub(self.collected.bytes)
    }
}

/// Reads one state.
#[derive(Clone, Copy)]
pub(super) struct Reader<'a> {
    pub state: &'a State,
    pub files: &'a Files,
    pub access: Access,
}

impl<'a> Reader<'a> {
    pub fn find(self, table: Table, key: &[u8]) -> io::Result<Option<Found>> {
        self.state.tables[table as usize].get(&self.files.pager, self.access, key)
    }

    /// An empty `end` means no end.
    pub fn range(self, table: Table, start: &'a [u8], end: &'a [u8]) -> Cursor<'a> {
        self.state.tables[table as usize].range(&self.files.pager, self.access, start, end)
    }

    pub fn totals(self, table: Table, start: &[u8], end: &[u8]) -> io::Result<Totals> {
        self.state.tables[table as usize].totals(
            &self.files.pager,
            self.access,
            (start, end),
            table.weigh(),
        )
    }
}

/// From protocol 2, no commit's logical counter needs more bits than this, so that a timestamp can be told in 53.
pub(super) const LOGICAL_BITS: u32 = 12;

impl crate::pb::Meta {
    /// The timestamp that the next commit gets.
    pub(super) fn next_timestamp(&self) -> u64 {
        let next = neap_proto::Timestamp::from(self.applied).next();
        match self.protocol >= 2 && next.logical() >> LOGICAL_BITS != 0 {
            true => neap_proto::Timestamp::from_unix_ms(next.unix_ms() + 1).get(),
            false => next.get(),
        }
    }

    /// Moves on to that timestamp, and returns it.
    pub(super) fn tick(&mut self) -> u64 {
        self.applied = self.next_timestamp();
        self.applied
    }
}
