//! What a watch reads: the change log for a range, with the values, in bounded pages.

use std::ops::ControlFlow;

use bytes::Bytes;
use neap_proto::{
    Error, KeyRange, Result, Timestamp,
    v1::{Commit, Event, WatchResponse},
};

use super::Store;

/// Small, because a watcher that stops reading holds a page.
const PAGE_BYTES: usize = 128 << 10;
const EVENT_BYTES: usize = 32;
/// A page ends, even if empty, at the first commit after this many changes.
const CHANGES_VISITED: usize = 100_000;

/// How far a watch has got.
#[derive(Clone, Debug)]
pub(crate) struct Position {
    /// Every commit up to here has been read whole.
    pub through: Timestamp,
    /// The commit after that is read up to and including this key.
    part: Option<Bytes>,
}

impl Position {
    pub fn after(through: Timestamp) -> Self {
        Self { through, part: None }
    }
}

impl Store {
    /// The next events in `range`. It moves `position` on, to the applied timestamp if there are no more.
    pub fn events(&self, range: &KeyRange, position: &mut Position) -> Result<WatchResponse> {
        let Position { through: after, part } = position.clone();
        let applied = self.applied();
        self.check(after)?;
        let (mut commits, mut bytes, mut visited) = (Vec::<Commit>::new(), 0, 0);
        let mut current = after.get();
        let stopped = self.changes_after(after, |change| {
            let starts_commit =
                std::mem::replace(&mut current, change.timestamp) != change.timestamp;
            let previous = Timestamp::from(change.timestamp - 1);
            if change.timestamp > applied.get() {
                return ControlFlow::Break(Ok(Position::after(applied)));
            }
            if starts_commit && (bytes >= PAGE_BYTES || visited >= CHANGES_VISITED) {
                return ControlFlow::Break(Ok(Position::after(previous)));
            }
            visited += 1;
            let sent = previous == after && part.as_ref().is_some_and(|last| change.key <= last);
            if sent || !range.contains(&change.key) {
                return ControlFlow::Continue(());
            }
            if let Some(commit) = commits.last_mut().filter(|_| bytes >= PAGE_BYTES) {
                commit.more = true;
                let part = commit.events.last().map(|event| event.key.clone());
                return ControlFlow::Break(Ok(Position { through: previous, part }));
            }
            let mut event = Event { key: Bytes::copy_from_slice(&change.key), ..Event::default() };
            if !change.deleted {
                match self.get(&change.key, change.timestamp.into()) {
                    Ok(version) => {
                        (event.value, event.expires_at) = (version.value, version.expires_at)
                    }
                    Err(error) => return ControlFlow::Break(Err(error)),
                }
            }
            bytes += EVENT_BYTES + event.key.len() + event.value.as_ref().map_or(0, Bytes::len);
            match commits.last_mut().filter(|commit| commit.timestamp == change.timestamp) {
                Some(commit) => commit.events.push(event),
                None => commits.push(Commit {
                    timestamp: change.timestamp,
                    events: vec![event],
                    more: false,
                }),
            }
            ControlFlow::Continue(())
        });
        // Collection may have taken blocks of the log during the read.
        self.check(after)?;
        *position = stopped.map_err(Error::internal)?.unwrap_or(Ok(Position::after(applied)))?;
        Ok(WatchResponse { commits, through: position.through.get() })
    }
}
