//! Watches: streams of the commits that write a range.
//!
//! A watch is only a position in the history. It reads its next page when the connection can take
//! one, so a slow watcher queues nothing and delays no one. If the watermark passes it, it has expired.

use std::{pin::pin, sync::Arc, time::Duration};

use futures::{FutureExt, Stream, StreamExt, future, stream};
use neap_proto::{
    Error, KeyRange, Result, Timestamp, check, limits, text,
    v1::{WatchRequest, WatchResponse, watch_request::Keys},
};
use prost::Message;
use tokio::time::{Instant, timeout_at};

use super::dispatcher::{Dispatcher, Subscription};
use crate::{
    budget::{Budget, Charge},
    kv::{ReadAt, ReadBarrier, StoreReader, ToRange},
    mvcc::{EventDetail, Position, Store},
    raft::Cluster,
    replica::Replica,
};

const PROGRESS_INTERVAL: Duration = Duration::from_secs(1);
/// Time moves on every second, so a node that has applied nothing for this long is cut off.
const STALL_LIMIT: Duration = Duration::from_secs(3);
/// Smaller pages are not charged, so that stalled watchers cannot stop those that keep up.
const FREE_PAGE_BYTES: usize = 8 << 10;

pub(crate) struct Watches {
    cluster: Arc<Cluster>,
    replica: Arc<Replica>,
    barrier: Arc<ReadBarrier>,
    reader: Arc<StoreReader>,
    dispatcher: Arc<Dispatcher>,
    unread_bytes: Arc<Budget>,
}

pub(crate) struct Watch {
    watches: Arc<Watches>,
    subscription: Subscription,
    detail: EventDetail,
    position: Position,
    /// Whether it has read all that was applied when it last looked.
    caught_up: bool,
    /// When `position` last moved.
    moved: Instant,
    /// The last page sits in the connection's buffer until the next is asked for.
    unsent: Option<Charge>,
}

impl Watches {
    pub(crate) fn new(
        cluster: &Arc<Cluster>,
        replica: &Arc<Replica>,
        barrier: &Arc<ReadBarrier>,
        reader: &Arc<StoreReader>,
        dispatcher: &Arc<Dispatcher>,
    ) -> Arc<Self> {
        Arc::new(Self {
            cluster: cluster.clone(),
            replica: replica.clone(),
            barrier: barrier.clone(),
            reader: reader.clone(),
            dispatcher: dispatcher.clone(),
            unread_bytes: Budget::new("bytes of unread watches", limits::UNREAD_WATCH_BYTES),
        })
    }

    pub async fn open(
        self: Arc<Self>,
        request: WatchRequest,
        deadline: Instant,
    ) -> Result<impl Stream<Item = Result<WatchResponse>>> {
        if let Some(Keys::Key(key)) = &request.keys {
            check::key(key)?;
        }
        let range = request.to_range();
        check::range(&range)?;
        let after =
            self.barrier.wait_for(ReadAt::new(false, request.after, false)?, deadline).await?;
        let detail = EventDetail { previous: request.previous, only_changes: false };
        let watch = self.after(after, range, detail)?;
        let opening = WatchResponse { commits: Vec::new(), through: after.get() };
        let pages = stream::try_unfold(watch, |mut watch| async move {
            let page = watch.next_page(future::pending()).await;
            page.map_err(|error| fallen_behind(error, watch.position.through))
                .map(|page| Some((page, watch)))
        });
        Ok(stream::once(future::ok(opening)).chain(pages))
    }

    /// A watch of the commits after a timestamp that is applied.
    pub fn after(
        self: Arc<Self>,
        after: Timestamp,
        range: KeyRange,
        detail: EventDetail,
    ) -> Result<Watch> {
        let subscription = self.dispatcher.subscribe(range)?;
        self.replica.store().check(after).map_err(|error| fallen_behind(error, after))?;
        Ok(Watch {
            watches: self,
            subscription,
            detail,
            position: Position::after(after),
            caught_up: false,
            moved: Instant::now(),
            unsent: None,
        })
    }

    /// Reads the next page of events, and says whether that is all that is applied.
    async fn read(
        &self,
        range: KeyRange,
        detail: EventDetail,
        mut position: Position,
    ) -> Result<(WatchResponse, bool, Position)> {
        let read = move |store: &Store| {
            let applied = store.applied();
            let page = store.events(&range, detail, &mut position)?;
            Ok((page, position.through >= applied, position))
        };
        self.reader.with_engine(read).await
    }
}

fn fallen_behind(error: Error, through: Timestamp) -> Error {
    match error.timestamp().filter(|_| error.kind() == neap_proto::ErrorKind::Expired) {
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
    /// The next events, or an empty page to mark progress: once in a while, or as soon as `hurry` completes. After
    /// *unavailable* it may be called again.
    pub async fn next_page(&mut self, hurry: impl Future<Output = ()>) -> Result<WatchResponse> {
        self.unsent = None;
        let (mut mark_due, mut hurry) = (Instant::now() + PROGRESS_INTERVAL, pin!(hurry.fuse()));
        loop {
            let before = self.position.through;
            let page = self.advance().await?;
            if self.position.through > before || !page.commits.is_empty() {
                self.moved = Instant::now();
            }
            if !page.commits.is_empty() {
                let bytes = page.encoded_len().saturating_sub(FREE_PAGE_BYTES);
                self.unsent = Some(self.watches.unread_bytes.charge(bytes)?);
                return Ok(page);
            }
            if self.moved.elapsed() > STALL_LIMIT {
                return Err(Error::unavailable(format!(
                    "node {} has lost touch with the leader",
                    self.watches.cluster.id
                )));
            }
            if Instant::now() >= mark_due {
                return Ok(page);
            }
            if self.caught_up {
                tokio::select! {
                    biased;
                    _ = timeout_at(mark_due, self.subscription.woken()) => {}
                    () = &mut hurry => (self.caught_up, mark_due) = (false, Instant::now()),
                }
            }
        }
    }

    /// Moves on as far as one page allows.
    async fn advance(&mut self) -> Result<WatchResponse> {
        if let Some(quiet) = self.subscription.quiet_through().filter(|_| self.caught_up) {
            self.position.through = self.position.through.max(quiet);
            return Ok(WatchResponse { commits: Vec::new(), through: self.position.through.get() });
        }
        let (range, position) = (self.subscription.range().clone(), self.position.clone());
        // The mark has been taken, so a read that fails must be made again.
        self.caught_up = false;
        let page;
        (page, self.caught_up, self.position) =
            self.watches.read(range, self.detail, position).await?;
        Ok(page)
    }
}
