//! One watch: a cursor that waits for the dispatcher once it has caught up.

use std::{pin::pin, sync::Arc, time::Duration};

use futures::FutureExt;
use neap_proto::{Error, ErrorKind, Result, Timestamp, text};
use tokio::time::{Instant, timeout_at};

use super::{
    Encoding, Watches,
    cursor::{Cursor, Filter, Page},
    dispatcher::Subscription,
};
use crate::{
    caller::{Account, Charge, Resource},
    mvcc::Place,
};

const PROGRESS_INTERVAL: Duration = Duration::from_secs(1);
/// Time moves on every second, so a node that has applied nothing for this long is cut off.
const STALL_LIMIT: Duration = Duration::from_secs(3);

pub(crate) struct Watch {
    cursor: Cursor,
    subscription: Subscription,
    /// The cursor must read the commits up to here. The subscription tells of those after.
    until: Timestamp,
    /// When the watch last got further.
    moved: Instant,
    _slot: Charge,
}

impl Watches {
    /// Opens a watch of the commits after a timestamp, which may lie in the future.
    pub fn watch(
        self: &Arc<Self>,
        after: Timestamp,
        filter: Filter,
        account: &Arc<Account>,
    ) -> Result<Watch> {
        let _slot = account.charge(Resource::Watches, 1)?;
        let subscription = self.subscribe(filter.range.clone());
        let store = self.replica.store();
        let until = store.applied();
        store.check(after.min(until)).map_err(|error| fallen_behind(error, after))?;
        let (watches, account) = (self.clone(), account.clone());
        let cursor =
            Cursor { watches, account, filter, next: Place::after(after), is_in_commit: false };
        Ok(Watch { cursor, subscription, until, moved: Instant::now(), _slot })
    }
}

fn fallen_behind(error: Error, through: Timestamp) -> Error {
    match error.timestamp().filter(|_| error.kind() == ErrorKind::Expired) {
        Some(watermark) => Error::expired(format!(
            "the watch has expired: it is at {}, and the watermark is at {}. Scan again, and watch after that scan",
            text::print_timestamp(through),
            text::print_timestamp(watermark)
        ))
        .with_timestamp(watermark),
        None => error,
    }
}

impl Watch {
    /// Every commit up to here is applied, and has been read whole.
    pub fn through(&self) -> Timestamp {
        self.cursor.next.through().min(self.until)
    }

    fn has_caught_up(&self) -> bool {
        self.cursor.next.through() >= self.until
    }

    /// Returns true once there are events to read. Returns false when it is time to report progress instead: once in a
    /// while, or as soon as `hurry` completes. After *unavailable* it may be called again.
    pub async fn wait(&mut self, hurry: impl Future<Output = ()>) -> Result<bool> {
        let (mut report_due, mut hurry) = (Instant::now() + PROGRESS_INTERVAL, pin!(hurry.fuse()));
        let mut is_hurried = false;
        loop {
            let before = self.through();
            let has_events = self
                .seek(is_hurried)
                .await
                .map_err(|error| fallen_behind(error, self.through()))?;
            if has_events || self.through() > before {
                self.moved = Instant::now();
            }
            if self.moved.elapsed() > STALL_LIMIT {
                return Err(Error::unavailable("the node has lost touch with the leader"));
            }
            if has_events || Instant::now() >= report_due {
                return Ok(has_events);
            }
            if self.has_caught_up() {
                tokio::select! {
                    biased;
                    _ = timeout_at(report_due, self.subscription.woken()) => {}
                    () = &mut hurry => (report_due, is_hurried) = (Instant::now(), true),
                }
            }
        }
    }

    /// Moves on, and returns true if it has stopped at an event. A watch in a hurry does not wait for the dispatcher.
    async fn seek(&mut self, is_hurried: bool) -> Result<bool> {
        if self.has_caught_up() {
            let (quiet, has_news) = self.subscription.take_news();
            let applied =
                (has_news || is_hurried).then(|| self.cursor.watches.replica.store().applied());
            self.cursor.next = self.cursor.next.max(Place::after(quiet));
            self.until = self.until.max(applied.unwrap_or(quiet));
        }
        Ok(!self.has_caught_up() && self.cursor.seek(self.until).await?)
    }

    /// Reads the events that [`Watch::wait`] has found, or the next part of a commit.
    pub async fn read(&mut self, encoding: Encoding) -> Result<Page> {
        let page = self.cursor.read(self.until, encoding).await;
        self.moved = Instant::now();
        page.map_err(|error| fallen_behind(error, self.through()))
    }

    /// The next events, or an empty page that reports progress.
    pub async fn next_page(&mut self, encoding: Encoding) -> Result<Page> {
        match self.wait(std::future::pending()).await? {
            true => self.read(encoding).await,
            false => Ok(Page { events: Vec::new(), through: self.through() }),
        }
    }

    /// Passes the commit that [`Watch::wait`] has found without reading it, and returns its timestamp.
    pub fn skip_commit(&mut self) -> Timestamp {
        let timestamp = self.cursor.next.timestamp.into();
        self.cursor.next = Place::after(timestamp);
        timestamp
    }

    /// Passes the commits up to `timestamp`, which must be applied, without reading them.
    pub fn skip_to(&mut self, timestamp: Timestamp) {
        self.cursor.next = self.cursor.next.max(Place::after(timestamp));
    }

    /// After a partial page, the size of the rest of its commit. It stops counting once that is over `limit`.
    pub async fn measure_rest(&self, encoding: Encoding, limit: usize) -> Result<usize> {
        let (mut cursor, mut bytes) = (self.cursor.clone(), 0);
        while cursor.is_in_commit && bytes <= limit {
            bytes += cursor.read(self.until, encoding).await?.bytes();
        }
        Ok(bytes)
    }
}
