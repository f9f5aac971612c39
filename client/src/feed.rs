//! Feeds: watches whose position the cluster keeps, and which a consumer moves in its own transactions.

use std::{
    fmt,
    pin::Pin,
    task::{Context, Poll},
    time::Duration,
};

use futures::{
    Stream, StreamExt, TryStreamExt,
    stream::{self, BoxStream},
};
use neap_proto::{
    Error, ErrorKind, KeyRange, Result, Timestamp, check,
    v1::{self, CreateFeedRequest, DeleteFeedRequest, ListFeedsRequest, Mutation, mutation::Ack},
    whole_ms,
};
use parking_lot::Mutex;

use crate::{Batch, Client, Commit, Transaction, Watch, transport::is_transient};

/// The commits that a feed has yet to deliver, as a stream. It starts at the feed's position, and has no progress marks.
/// It fails as a [`Watch`] does, and is [`Expired`](ErrorKind::Expired) only if the feed has expired or is gone.
///
/// To read it moves nothing. [`process`](Self::process) and [`Transaction::ack`] move the position together with a
/// transaction's writes, so each commit takes effect exactly once, however many consumers there are.
///
/// ```no_run
/// # async fn example(db: neap_client::Client) -> neap_client::Result<()> {
/// db.create_feed("tally", neap_client::KeyRange::prefix("orders/"), None).await?;
/// let mut feed = db.feed("tally").await?;
/// loop {
///     feed.process(async |txn, commit| txn.add("changes", commit.events.len() as i64)).await?;
/// }
/// # }
/// ```
#[must_use = "a feed delivers nothing until it is polled"]
pub struct Feed {
    client: Client,
    name: String,
    created: u64,
    /// The lock is never taken. It makes a feed `Sync`, so that a transaction's body can borrow one.
    commits: Mutex<BoxStream<'static, Result<Commit>>>,
    position: Timestamp,
    /// The commit that `process` was given and has not finished.
    unfinished: Option<Commit>,
    /// How far other consumers are known to have moved the position.
    overtaken_to: Timestamp,
}

/// A feed, as [`Client::feeds`] lists it.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct FeedStatus {
    /// Its name.
    pub name: String,
    /// The keys whose commits it delivers.
    pub range: KeyRange,
    /// The most that it may lag.
    pub keep: Duration,
    /// Every commit of the range up to here has been acknowledged, or came before the feed.
    pub position: Timestamp,
    /// How far the position is behind the newest commit.
    pub lag: Duration,
    /// If it has expired, the error that says why.
    pub expired: Option<Error>,
}

impl Client {
    /// Creates a feed of the commits that write `range` from now on, and returns when it was created. If it exists with
    /// this range, it keeps its position. It expires once it lags by more than `keep`, which is a day by default.
    pub async fn create_feed(
        &self,
        name: &str,
        range: impl Into<KeyRange>,
        keep: Option<Duration>,
    ) -> Result<Timestamp> {
        let (range, keep_ms) = (range.into(), keep.map(whole_ms).map_or(Ok(0), check::feed_keep)?);
        check::feed(name, &range)?;
        let request = CreateFeedRequest {
            name: name.into(),
            range: Some(range),
            keep_ms,
            ..Default::default()
        };
        self.apply_once(request, 0, None).await
    }

    /// Deletes a feed, expired or not. It is [`Expired`](ErrorKind::Expired) if there is none.
    pub async fn delete_feed(&self, name: &str) -> Result<Timestamp> {
        self.apply_once(DeleteFeedRequest { name: name.into(), ..Default::default() }, 0, None)
            .await
    }

    /// The feeds whose ranges this client may read.
    pub async fn feeds(&self) -> Result<Vec<FeedStatus>> {
        let status = |feed: v1::Feed| FeedStatus {
            expired: feed.check_live().err(),
            name: feed.name,
            range: feed.range.unwrap_or_default(),
            keep: Duration::from_millis(feed.keep_ms),
            position: feed.position.into(),
            lag: Duration::from_millis(feed.lag_ms),
        };
        Ok(self.feeds_on_wire().await?.into_iter().map(status).collect())
    }

    /// For `neap feed list`.
    #[doc(hidden)]
    pub async fn feeds_on_wire(&self) -> Result<Vec<v1::Feed>> {
        Ok(self.call(ListFeedsRequest::default()).await?.feeds)
    }

    /// Opens a feed at its position.
    pub async fn feed(&self, name: &str) -> Result<Feed> {
        self.open_feed(name, false).await
    }

    /// As [`Client::feed`], but with each event's [`previous`](crate::Event::previous).
    pub async fn feed_with_previous(&self, name: &str) -> Result<Feed> {
        self.open_feed(name, true).await
    }

    /// Acknowledges all the commits of a feed up to `timestamp`. It is a [`Conflict`](ErrorKind::Conflict) if the position
    /// is there already.
    pub async fn ack_feed(&self, name: &str, timestamp: Timestamp) -> Result<Timestamp> {
        let ack = Ack { feed: name.into(), timestamp: timestamp.get(), ..Ack::default() };
        self.write(Batch::new().with(Mutation::ack(ack))).await
    }

    async fn open_feed(&self, name: &str, previous: bool) -> Result<Feed> {
        let feed = self.live_feed(name, None).await?;
        let (created, after) = (feed.created, feed.position.into());
        let source = Source { client: self.clone(), feed, previous, watch: None, after };
        let commits = stream::unfold(Some(source), |source| async move {
            let mut source = source?;
            let next = source.next().await;
            let goes_on = next.as_ref().err().is_none_or(is_transient);
            Some((next, goes_on.then_some(source)))
        });
        Ok(Feed {
            client: self.clone(),
            name: name.into(),
            created,
            commits: Mutex::new(commits.fuse().boxed()),
            position: after,
            unfinished: None,
            overtaken_to: Timestamp::ZERO,
        })
    }

    /// The feed with this name. With `created`, a later one of the same name does not count.
    async fn live_feed(&self, name: &str, created: Option<u64>) -> Result<v1::Feed> {
        check::feed_name(name)?;
        let mut listed =
            self.call(ListFeedsRequest { name: name.into(), for_backup_at: None }).await?;
        let feed = listed.feeds.pop().filter(|feed| created.is_none_or(|at| at == feed.created));
        let feed = feed.ok_or_else(|| v1::Feed::missing(name))?;
        feed.check_live().map(|()| feed)
    }
}

/// The watch behind a feed.
struct Source {
    client: Client,
    /// As it was last listed.
    feed: v1::Feed,
    previous: bool,
    watch: Option<Watch>,
    /// The last commit that was delivered, or else the position that the watch began at.
    after: Timestamp,
}

impl Source {
    async fn next(&mut self) -> Result<Commit> {
        loop {
            match self.next_watched().await {
                Ok(commit) if commit.events.is_empty() => {}
                Ok(commit) => {
                    let after = std::mem::replace(&mut self.after, commit.timestamp);
                    return Ok(Commit { after, ..commit });
                }
                // The watermark has passed the watch. So the position has too, unless the feed has expired.
                Err(error) if error.kind() == ErrorKind::Expired => {
                    self.watch = None;
                    self.feed =
                        self.client.live_feed(&self.feed.name, Some(self.feed.created)).await?;
                    if self.feed.position <= self.after.get() {
                        return Err(error);
                    }
                    self.after = self.feed.position.into();
                }
                Err(error) => return Err(error),
            }
        }
    }

    async fn next_watched(&mut self) -> Result<Commit> {
        let watch = match &mut self.watch {
            Some(watch) => watch,
            none => none.insert(
                self.client
                    .start_watch(self.feed.key_range(), Some(self.after), self.previous)
                    .await?,
            ),
        };
        watch.try_next().await?.ok_or_else(|| Error::internal("the watch has ended"))
    }
}

impl Feed {
    /// The last commit that this stream has delivered, or else the feed's position when it was opened.
    pub fn position(&self) -> Timestamp {
        self.position
    }

    /// Waits for the next commit that no consumer has processed. Then it runs `body` for that as [`Client::transact`]
    /// would, and acknowledges the commit in the same transaction.
    ///
    /// After an error, or if the future is dropped, the next call goes on with the same commit.
    pub async fn process<T, E: From<Error>>(
        &mut self,
        body: impl AsyncFnOnce(&Transaction, &Commit) -> Result<T, E> + Clone,
    ) -> Result<T, E> {
        loop {
            while self
                .unfinished
                .as_ref()
                .is_none_or(|commit| commit.timestamp <= self.overtaken_to)
            {
                self.unfinished = None;
                let next = self.try_next().await?;
                self.unfinished = Some(next.ok_or_else(|| {
                    Error::expired("the feed's stream has ended with an error: open the feed again")
                })?);
            }
            let commit = self.unfinished.as_ref().expect("the loop has found one");
            let (ack, body) = (self.ack_of(commit)?, body.clone());
            let outcome = self.client.transact(async move |txn| {
                txn.write(ack)?;
                body(txn, commit).await.map_err(Failure::Own)
            });
            match outcome.await {
                Ok(value) => {
                    self.unfinished = None;
                    return Ok(value);
                }
                Err(Failure::Neap(error))
                    if error.kind() == ErrorKind::Conflict && error.feed() == Some(&self.name) =>
                {
                    self.overtaken_to = error.timestamp().ok_or(error)?;
                }
                Err(Failure::Neap(error)) if is_transient(&error) => return Err(error.into()),
                // The body may have failed only because it met the effects of another consumer's run.
                Err(failure) => match self.client.live_feed(&self.name, Some(self.created)).await {
                    Ok(feed) if feed.position >= commit.timestamp.get() => {
                        self.overtaken_to = feed.position.into()
                    }
                    _ => return Err(failure.into_own()),
                },
            }
        }
    }

    /// Acknowledges a commit whose effects lie outside the cluster. After a crash between the effects and this call, the
    /// commit is delivered again. It fails as [`Transaction::ack`] does.
    pub async fn ack(&self, commit: &Commit) -> Result<Timestamp> {
        self.client.write(Batch::new().with(self.ack_of(commit)?)).await
    }

    pub(crate) fn ack_of(&self, commit: &Commit) -> Result<Mutation> {
        match (commit.timestamp.get(), commit.after.get()) {
            (_, 0) => {
                Err(Error::invalid("only a commit that a feed has delivered can be acknowledged"))
            }
            (timestamp, after) => Ok(Mutation::ack(Ack {
                feed: self.name.clone(),
                timestamp,
                after,
                created: self.created,
            })),
        }
    }
}

/// Tells a failed commit from the error of a body, whose type is opaque.
enum Failure<E> {
    Neap(Error),
    Own(E),
}

impl<E: From<Error>> Failure<E> {
    fn into_own(self) -> E {
        match self {
            Self::Neap(error) => error.into(),
            Self::Own(error) => error,
        }
    }
}

impl<E> From<Error> for Failure<E> {
    fn from(error: Error) -> Self {
        Self::Neap(error)
    }
}

impl Stream for Feed {
    type Item = Result<Commit>;

    fn poll_next(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<Self::Item>> {
        let next = match self.unfinished.take() {
            Some(commit) => Poll::Ready(Some(Ok(commit))),
            None => self.commits.get_mut().poll_next_unpin(cx),
        };
        next.map_ok(|commit| {
            self.position = commit.timestamp;
            commit
        })
    }
}

impl fmt::Debug for Feed {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Feed").field("name", &self.name).finish_non_exhaustive()
    }
}
