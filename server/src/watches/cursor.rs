//! A position in the history of a range, and the pages of events that follow it.

use std::{sync::Arc, time::Duration};

use bytes::Bytes;
use neap_proto::{KeyRange, Result, Timestamp};
use tokio::{task::consume_budget, time::sleep};

use super::{Encoding, PAGE_BYTES, Watches, segment::Segment};
use crate::{
    caller::{Account, Resource},
    mvcc::{ChangeKind, Place},
};

/// The size of a page for an account that has too much unread already.
const SMALL_PAGE_BYTES: usize = 8 << 10;
const OVERDRAWN_PAUSE: Duration = Duration::from_millis(250);
/// What an event takes in a page beyond its encoding.
const EVENT_BYTES: usize = 16;
/// One step ends after this many segments, so that a watch that is far behind still reports its progress.
const SEGMENTS_PER_STEP: usize = 64;

/// The changes that a watch is told of.
#[derive(Clone)]
pub(crate) struct Filter {
    pub range: KeyRange,
    pub kinds: &'static [ChangeKind],
}

/// Either some whole commits, or one part of a commit that is too large for a page.
pub(crate) struct Page {
    /// Each encoded event, with its commit's timestamp.
    pub events: Vec<(Timestamp, Bytes)>,
    /// Every commit up to here has now been read whole.
    pub through: Timestamp,
}

impl Page {
    /// Whether the next page has more of the same commit.
    pub fn is_partial(&self) -> bool {
        self.newest() > self.through
    }

    /// The later of `through` and the last event's timestamp.
    pub fn newest(&self) -> Timestamp {
        self.events.last().map_or(self.through, |(timestamp, _)| self.through.max(*timestamp))
    }

    pub fn commits(&self) -> impl Iterator<Item = &[(Timestamp, Bytes)]> {
        self.events.chunk_by(|a, b| a.0 == b.0)
    }

    pub fn bytes(&self) -> usize {
        self.events.iter().map(|(_, event)| event.len()).sum()
    }
}

#[derive(Clone)]
pub(super) struct Cursor {
    pub watches: Arc<Watches>,
    pub account: Arc<Account>,
    pub filter: Filter,
    /// The first change that has not been passed.
    pub next: Place,
    /// Whether the last page was partial.
    pub is_in_commit: bool,
}

impl Cursor {
    /// The segment at `place`, and in order, its wanted changes from there up to the commit at `until`.
    async fn changes(&self, place: Place, until: Timestamp) -> Result<(Arc<Segment>, Vec<u32>)> {
        consume_budget().await;
        let segment = self.watches.segment(place, Some(&self.account)).await?;
        let is_wanted = |&change: &u32| {
            (place..Place::after(until)).contains(&segment.place(change))
                && self.filter.kinds.contains(&segment.kind(change))
        };
        let mut changes: Vec<_> =
            segment.find(&self.filter.range).iter().copied().filter(is_wanted).collect();
        changes.sort_unstable();
        Ok((segment, changes))
    }

    /// A page always has one event, however large. So a large one waits while the account holds far too much.
    async fn event(
        &self,
        segment: &Arc<Segment>,
        changes: &[u32],
        encoding: Encoding,
    ) -> Result<Bytes> {
        let must_wait = || self.account.is_far_overdrawn(Resource::WatchBytes);
        loop {
            match self.watches.event(segment, changes, encoding, &self.account).await? {
                event if event.len() <= SMALL_PAGE_BYTES || !must_wait() => return Ok(event),
                event => drop(event),
            }
            while must_wait() {
                sleep(OVERDRAWN_PAUSE).await;
            }
        }
    }

    /// Moves towards `until`. Returns true if it has stopped at a wanted change.
    pub async fn seek(&mut self, until: Timestamp) -> Result<bool> {
        self.watches.replica.store().check(self.next.through())?;
        for _ in 0..SEGMENTS_PER_STEP {
            if self.next.through() >= until {
                break;
            }
            let (segment, changes) = self.changes(self.next, until).await?;
            if let Some(&first) = changes.first() {
                self.next = segment.place(first);
                return Ok(true);
            }
            self.next = segment.end.min(Place::after(until));
        }
        Ok(false)
    }

    /// Reads the next page, of the commits up to `until`. If it fails, the cursor has not moved.
    pub async fn read(&mut self, until: Timestamp, encoding: Encoding) -> Result<Page> {
        self.watches.replica.store().check(self.next.through())?;
        let until = if self.is_in_commit { self.next.timestamp.into() } else { until };
        let has_room = self.account.has_room(Resource::WatchBytes, PAGE_BYTES);
        let page_bytes = if has_room { PAGE_BYTES } else { SMALL_PAGE_BYTES };
        let (mut events, mut bytes, mut next, mut passed) =
            (Vec::<(Timestamp, _)>::new(), 0, self.next, 0);
        // A page ends inside a commit only just before a wanted change, so a partial page always has a successor.
        'page: while next.through() < until && (passed < SEGMENTS_PER_STEP || next.index > 0) {
            let (segment, changes) = self.changes(next, until).await?;
            for (taken, &change) in changes.iter().enumerate() {
                next = segment.place(change);
                if bytes >= page_bytes {
                    break 'page;
                }
                let event = self.event(&segment, &changes[taken..], encoding).await?;
                bytes += EVENT_BYTES + event.len();
                events.push((next.timestamp.into(), event));
            }
            (next, passed) = (segment.end.min(Place::after(until)), passed + 1);
        }
        let whole = events.partition_point(|(timestamp, _)| *timestamp <= next.through());
        if (1..events.len()).contains(&whole) {
            events.truncate(whole);
            next = Place::after(next.through());
        }
        let page = Page { events, through: next.through() };
        (self.next, self.is_in_commit) = (next, page.is_partial());
        Ok(page)
    }
}
