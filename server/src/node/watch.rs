//! Watches: streams of the commits that write a range.
//!
//! A watch is only a position in the history. It reads its next page when the connection can take
//! one, so a slow watcher queues nothing and delays no one. If the watermark passes it, it has expired.

use std::{sync::Arc, time::Duration};

use futures::{Stream, StreamExt, future, stream};
use neap_proto::{
    Error, KeyRange, Result, Timestamp, check, text,
    v1::{WatchRequest, WatchResponse, watch_request::Keys},
};
use prost::Message;
use tokio::time::{Instant, timeout_at};

use super::{Node, read::ReadAt, watchers::Subscription};
use crate::{budget::Charge, mvcc::Position};

const PROGRESS_INTERVAL: Duration = Duration::from_secs(1);
/// Time moves on every second, so a node that has applied nothing for this long is cut off.
const STALL_LIMIT: Duration = Duration::from_secs(3);
/// Smaller pages are not charged, so that stalled watchers cannot stop those that keep up.
const FREE_PAGE_BYTES: usize = 8 << 10;

struct Watch {
    node: Arc<Node>,
    subscription: Subscription,
    position: Position,
    /// Whether it has read all that was applied when it last looked.
    caught_up: bool,
    /// When `position` last moved.
    moved: Instant,
    /// The last page sits in the connection's buffer until the next is asked for.
    unsent: Option<Charge>,
}

impl Node {
    pub async fn watch(
        self: Arc<Self>,
        request: WatchRequest,
        deadline: Instant,
    ) -> Result<impl Stream<Item = Result<WatchResponse>>> {
        let range = match request.keys {
            Some(Keys::Key(key)) => check::key(&key).map(|()| KeyRange::key(key))?,
            Some(Keys::Range(range)) => KeyRange::new(range.start, range.end),
            Some(Keys::Prefix(prefix)) => KeyRange::prefix(prefix),
            None => KeyRange::all(),
        };
        check::range(&range)?;
        let subscription = self.watchers.subscribe(range)?;
        let after = self.snapshot(ReadAt::new(false, request.after, false)?, deadline).await?;
        self.raft.store().check(after).map_err(|error| fallen_behind(error, after))?;
        let watch = Watch {
            node: self,
            subscription,
            position: Position::after(after),
            caught_up: false,
            moved: Instant::now(),
            unsent: None,
        };
        let opening = WatchResponse { commits: Vec::new(), through: after.get() };
        let pages = stream::try_unfold(watch, |mut watch| async move {
            let page = watch.next_page().await;
            page.map_err(|error| fallen_behind(error, watch.position.through))
                .map(|page| Some((page, watch)))
        });
        Ok(stream::once(future::ok(opening)).chain(pages))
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
    async fn next_page(&mut self) -> Result<WatchResponse> {
        self.unsent = None;
        let mark_due = Instant::now() + PROGRESS_INTERVAL;
        loop {
            let before = self.position.through;
            let page = self.advance().await?;
            if self.position.through > before || !page.commits.is_empty() {
                self.moved = Instant::now();
            }
            if !page.commits.is_empty() {
                let bytes = page.encoded_len().saturating_sub(FREE_PAGE_BYTES);
                self.unsent = Some(self.node.watchers.unread_bytes.charge(bytes)?);
                return Ok(page);
            }
            if self.moved.elapsed() > STALL_LIMIT {
                return Err(Error::unavailable(format!(
                    "node {} has lost touch with the leader",
                    self.node.id
                )));
            }
            if Instant::now() >= mark_due {
                return Ok(page);
            }
            if self.caught_up {
                timeout_at(mark_due, self.subscription.woken()).await.ok();
            }
        }
    }

    /// Moves on as far as one page allows.
    async fn advance(&mut self) -> Result<WatchResponse> {
        if let Some(quiet) = self.subscription.quiet_through().filter(|_| self.caught_up) {
            self.position.through = self.position.through.max(quiet);
            return Ok(WatchResponse { commits: Vec::new(), through: self.position.through.get() });
        }
        let (range, mut position) = (self.subscription.range().clone(), self.position.clone());
        let page;
        (page, self.caught_up, self.position) = self
            .node
            .with_engine(move |store| {
                let applied = store.applied();
                let page = store.events(&range, &mut position)?;
                Result::<_>::Ok((page, position.through >= applied, position))
            })
            .await?;
        Ok(page)
    }
}
