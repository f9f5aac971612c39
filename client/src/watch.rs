//! Watches: the commits that write a range, as a stream that carries on from any node.

use std::{
    collections::VecDeque,
    fmt,
    pin::Pin,
    task::{Context, Poll},
    time::Duration,
};

use bytes::Bytes;
use futures::{
    Stream, StreamExt,
    stream::{self, BoxStream},
};
use neap_proto::{
    KeyRange, Result, Timestamp, check,
    v1::{self, WatchRequest, WatchResponse, watch_request::Keys},
};
use tokio::time::{Instant, sleep};

use crate::{
    Client, Entry,
    read::unless_zero,
    transport::{Call, NodeIndex, WatchStream, is_transient},
};

const RESUME_PAUSE: Duration = Duration::from_millis(50);

/// What one commit did to one key. A range delete and an expiry show as a delete of each key.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Event {
    /// The key.
    pub key: Bytes,
    /// The new value; `None` for a delete.
    pub value: Option<Bytes>,
    /// When the key will be deleted; `None` if it has no TTL.
    pub expires_at: Option<Timestamp>,
    /// As [`Entry::created`]; [`Timestamp::ZERO`] for a delete.
    pub created: Timestamp,
    /// As [`Entry::writes`]; 0 for a delete.
    pub writes: u64,
    /// The lease that the key goes with.
    pub lease: Option<u64>,
    /// What the key held before, if it was present and the watch is [with previous values](Client::watch_with_previous).
    pub previous: Option<Entry>,
    /// The commit's revision in etcd's API, for the fault suite; 0 if it is not known.
    #[doc(hidden)]
    pub revision: u64,
}

impl Event {
    pub(crate) fn from_wire(event: v1::Event) -> Self {
        let v1::Event {
            key,
            value,
            expires_at,
            created,
            writes,
            lease,
            previous,
            mod_revision,
            ..
        } = event;
        let (expires_at, lease) = (unless_zero(expires_at), unless_zero(lease));
        let previous = previous.map(Entry::from_wire);
        Self {
            key,
            value,
            expires_at,
            created: created.into(),
            writes,
            lease,
            previous,
            revision: mod_revision,
        }
    }
}

/// All that one commit did to the watched keys, or with no events, a progress mark.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Commit {
    /// The commit's timestamp. The watch has now delivered everything up to it.
    pub timestamp: Timestamp,
    /// The events, in key order.
    pub events: Vec<Event>,
    /// In a feed, the commit that must be acknowledged before this one.
    pub(crate) after: Timestamp,
}

impl Commit {
    fn new(timestamp: Timestamp, events: Vec<Event>) -> Self {
        Self { timestamp, events, after: Timestamp::ZERO }
    }
}

/// A stream of the commits that write a range: in commit order, each whole, with no gap and no repeat.
/// While there are none, a progress mark comes about every second.
///
/// One that is not polled delays no other call, and takes a bounded amount of memory.
///
/// When its node fails it goes on from another. If none serves it within the client's timeout it
/// yields [`Unavailable`](crate::ErrorKind::Unavailable) or [`Busy`](crate::ErrorKind::Busy), and may
/// be polled again. Any other error ends it: [`Expired`](crate::ErrorKind::Expired) means that it fell
/// behind the watermark.
///
/// ```no_run
/// # async fn example(db: neap_client::Client) -> neap_client::Result<()> {
/// use futures::TryStreamExt;
/// use neap_client::KeyRange;
///
/// let jobs = KeyRange::prefix("jobs/");
/// let snapshot = db.snapshot().await?;
/// let so_far: Vec<_> = snapshot.scan(jobs.clone()).try_collect().await?;
/// let mut watch = db.watch_after(jobs, snapshot.timestamp()).await?;
/// while let Some(commit) = watch.try_next().await? {
///     println!("{} events at {}", commit.events.len(), commit.timestamp);
/// }
/// # Ok(()) }
/// ```
#[must_use = "a watch delivers nothing until it is polled"]
pub struct Watch {
    commits: BoxStream<'static, Result<Commit>>,
    position: Timestamp,
}

struct Follower {
    client: Client,
    range: KeyRange,
    previous: bool,
    /// Every commit up to here has been received whole.
    through: Option<Timestamp>,
    source: Option<(NodeIndex, WatchStream)>,
    received: VecDeque<Commit>,
    /// The parts so far of the next commit.
    parts: Vec<Event>,
}

impl Client {
    /// Watches `range` from now on: it misses no commit that begins after this returns.
    pub async fn watch(&self, range: impl Into<KeyRange>) -> Result<Watch> {
        self.start_watch(range.into(), None, false).await
    }

    /// Watches the commits after `timestamp`, which must lie between the watermark and cluster time.
    pub async fn watch_after(
        &self,
        range: impl Into<KeyRange>,
        timestamp: Timestamp,
    ) -> Result<Watch> {
        self.start_watch(range.into(), Some(timestamp), false).await
    }

    /// As [`Client::watch_after`], or with no timestamp [`Client::watch`], but with each event's
    /// [`previous`](Event::previous).
    pub async fn watch_with_previous(
        &self,
        range: impl Into<KeyRange>,
        after: Option<Timestamp>,
    ) -> Result<Watch> {
        self.start_watch(range.into(), after, true).await
    }

    pub(crate) async fn start_watch(
        &self,
        range: KeyRange,
        through: Option<Timestamp>,
        previous: bool,
    ) -> Result<Watch> {
        check::range(&range)?;
        let (received, parts) = Default::default();
        let mut follower = Follower {
            client: self.clone(),
            range,
            previous,
            through,
            source: None,
            received,
            parts,
        };
        let deadline = Instant::now() + self.timeout;
        let position = loop {
            follower.receive(deadline).await?;
            if let Some(position) = follower.through {
                break position;
            }
        };
        let commits = stream::unfold(Some(follower), |follower| async move {
            let mut follower = follower?;
            let next = follower.next().await;
            let goes_on = next.as_ref().err().is_none_or(is_transient);
            Some((next, goes_on.then_some(follower)))
        });
        Ok(Watch { commits: commits.fuse().boxed(), position })
    }
}

impl Follower {
    async fn next(&mut self) -> Result<Commit> {
        let mut deadline = Instant::now() + self.client.timeout;
        loop {
            if let Some(commit) = self.received.pop_front() {
                return Ok(commit);
            }
            let parts = self.parts.len();
            self.receive(deadline).await?;
            if self.parts.len() > parts {
                deadline = Instant::now() + self.client.timeout;
            }
        }
    }

    /// Takes in one response, or loses its source. Past `deadline` it looks for no new source.
    async fn receive(&mut self, deadline: Instant) -> Result<()> {
        if self.source.is_none() {
            let keys = Some(Keys::Range(self.range.clone()));
            let request = WatchRequest {
                keys,
                after: self.through.map(Timestamp::get),
                previous: self.previous,
            };
            let mut call = Call::new(self.client.timeout);
            let responses = self.client.shared.transport.run(&request, &mut call).await?;
            self.source = call.answered_by.zip(Some(responses));
            self.parts.clear();
        }
        let (node, responses) = self.source.as_mut().expect("a response comes from a node");
        let error = match responses.next().await {
            Some(Ok(response)) => {
                self.take_in(response);
                return Ok(());
            }
            Some(Err(error)) => error,
            None => {
                self.source = None;
                return Ok(());
            }
        };
        self.client.shared.transport.leave(*node);
        self.source = None;
        if !is_transient(&error) || Instant::now() >= deadline {
            return Err(error);
        }
        sleep(RESUME_PAUSE).await;
        Ok(())
    }

    fn take_in(&mut self, response: WatchResponse) {
        let quiet = response.commits.is_empty();
        for commit in response.commits {
            self.parts.extend(commit.events.into_iter().map(Event::from_wire));
            if !commit.more {
                let events = std::mem::take(&mut self.parts);
                self.received.push_back(Commit::new(commit.timestamp.into(), events));
            }
        }
        let timestamp = response.through.into();
        if self.through.replace(timestamp).is_some_and(|before| quiet && before < timestamp) {
            self.received.push_back(Commit::new(timestamp, Vec::new()));
        }
    }
}

impl Watch {
    /// The timestamp up to which it has delivered everything. A later watch can start after it.
    pub fn position(&self) -> Timestamp {
        self.position
    }
}

impl Stream for Watch {
    type Item = Result<Commit>;

    fn poll_next(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<Self::Item>> {
        let next = self.commits.poll_next_unpin(cx);
        if let Poll::Ready(Some(Ok(commit))) = &next {
            self.position = commit.timestamp;
        }
        next
    }
}

impl fmt::Debug for Watch {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Watch").field("position", &self.position).finish_non_exhaustive()
    }
}
