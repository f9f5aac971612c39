//! What a watch reads: the history of a range, with the values, in bounded pages.

use std::{io, ops::ControlFlow};

use bytes::Bytes;
use neap_proto::{
    KeyRange, Result, Timestamp,
    v1::{Commit, Event, WatchResponse},
};
use prost::Message;

use super::{
    Store, Version,
    changes::{Change, Place},
    read::{cached, entry},
    state::Reader,
    version::Attributes,
};
use crate::storage::btree::Access;

/// Small, because a watcher that stops reading holds a page.
const PAGE_BYTES: usize = 128 << 10;
const EVENT_BYTES: usize = 32;
/// A page ends, even if empty, at the first commit after about this much of the history.
const PASSED_BYTES: usize = 16 << 20;
const CHANGE_BYTES: usize = 256;

/// What a watch is told.
#[derive(Clone, Copy, Default)]
pub(crate) struct Detail {
    /// What each key held before.
    pub previous: bool,
    /// Whether a delete of an absent key is left out.
    pub only_changes: bool,
}

/// How far a watch has got.
#[derive(Clone, Debug)]
pub(crate) struct Position {
    /// Every commit up to here has been read whole.
    pub through: Timestamp,
    /// And this many changes of the commit after that.
    part: u32,
}

impl Position {
    pub fn after(through: Timestamp) -> Self {
        Self { through, part: 0 }
    }

    fn next_place(&self) -> Place {
        Place { timestamp: self.through.next().get(), index: self.part }
    }
}

impl Store {
    /// The next events in `range`. It moves `position` on, to the applied timestamp if there are no more.
    pub fn events(
        &self,
        range: &KeyRange,
        detail: Detail,
        position: &mut Position,
    ) -> Result<WatchResponse> {
        let state = self.state();
        let (mut commits, mut bytes, mut passed) = (Vec::<Commit>::new(), 0, 0);
        let stopped = self.read(&state, position.through, Access::Disk, |reader| {
            let stopped = reader.changes_from(position.next_place(), |place, change| {
                let here = Position { through: (place.timestamp - 1).into(), part: place.index };
                if place.index == 0 && (bytes >= PAGE_BYTES || passed >= PASSED_BYTES) {
                    return ControlFlow::Break(Ok(here));
                }
                passed += CHANGE_BYTES + change.key.len();
                let is_idle =
                    || change.deleted && !change.replaced.is_some_and(|old| old.is_present());
                if !range.contains(change.key) || detail.only_changes && is_idle() {
                    return ControlFlow::Continue(());
                }
                if let Some(commit) = commits.last_mut().filter(|_| bytes >= PAGE_BYTES) {
                    commit.more = true;
                    return ControlFlow::Break(Ok(here));
                }
                let event = match reader.event(&change, detail.previous) {
                    Ok(event) => event,
                    Err(error) => return ControlFlow::Break(Err(error)),
                };
                bytes += EVENT_BYTES + event.encoded_len();
                let timestamp = change.timestamp;
                match commits.last_mut().filter(|commit| commit.timestamp == timestamp) {
                    Some(commit) => commit.events.push(event),
                    None => commits.push(Commit { timestamp, events: vec![event], more: false }),
                }
                ControlFlow::Continue(())
            });
            stopped?.transpose()
        })?;
        *position = stopped.unwrap_or(Position::after(state.meta.applied.into()));
        Ok(WatchResponse { commits, through: position.through.get() })
    }

    /// Visits the keys written later than `after`, and returns true, if memory has them all. It never waits
    /// for the disk.
    pub fn recently_written_keys(&self, after: Timestamp, mut visit: impl FnMut(&[u8])) -> bool {
        let read = self.read(&self.state(), after, Access::Memory, |reader| {
            cached(reader.changes_from(Position::after(after).next_place(), |_, change| {
                visit(change.key);
                ControlFlow::<()>::Continue(())
            }))
        });
        matches!(read, Ok(Some(_)))
    }
}

impl Reader<'_> {
    fn event(self, change: &Change, with_previous: bool) -> io::Result<Event> {
        let key = Bytes::copy_from_slice(change.key);
        let Version { value, attributes, .. } = match change.deleted {
            true => Version::default(),
            false => self.get(change.key, change.timestamp)?,
        };
        let previous = match change.replaced.filter(|_| with_previous) {
            Some(old) => self.load(old)?.value.map(|value| entry(key.clone(), value, &old)),
            None => None,
        };
        let Attributes { expires_at, created, writes, lease } = attributes;
        Ok(Event { key, value, expires_at, created, writes, lease: lease.get(), previous })
    }
}
