//! Reads and follows who holds a lock, or leads an election.

use std::{
    collections::BTreeMap,
    fmt,
    pin::Pin,
    task::{Context, Poll},
};

use bytes::Bytes;
use futures::{
    Stream, StreamExt, TryStreamExt,
    stream::{self, BoxStream},
};
use neap_proto::{Error, ErrorKind, KeyRange, Result, lock::contends};

use crate::{
    Client, Commit, Entry, Event, Watch,
    lock::{contenders, place},
    transport::is_transient,
};

/// A stream of an election's leader: the present one first, then each new leader and each new value. `None` means
/// that there is no candidate. An entry's `created` is that leader's fence.
///
/// It goes on from any node. After [`Unavailable`](ErrorKind::Unavailable) or [`Busy`](ErrorKind::Busy) it may be
/// polled again, and any other error ends it. If it is left unread for longer than the history, it skips to the present.
#[must_use = "it delivers nothing until it is polled"]
pub struct Leaders(BoxStream<'static, Result<Option<Entry>>>);

struct Observer {
    client: Client,
    queue: KeyRange,
    candidates: BTreeMap<Bytes, Entry>,
    /// `None` until the candidates have been read.
    watch: Option<Watch>,
    told: Option<Option<Entry>>,
}

fn first_in<'a>(queue: &KeyRange, entries: impl IntoIterator<Item = &'a Entry>) -> Option<Entry> {
    let candidates = entries.into_iter().filter(|entry| contends(queue, &entry.key));
    candidates.min_by_key(|entry| place(entry)).cloned()
}

impl Client {
    /// The key and value of whoever leads the [election](crate::Session::campaign), or holds the lock, with this name.
    pub async fn leader(&self, name: impl AsRef<[u8]>) -> Result<Option<Entry>> {
        let queue = contenders(name.as_ref())?;
        let entries: Vec<_> = self.scan(queue.clone()).try_collect().await?;
        Ok(first_in(&queue, &entries))
    }

    /// Follows the election with this name.
    pub fn observe(&self, name: impl AsRef<[u8]>) -> Result<Leaders> {
        let (client, queue) = (self.clone(), contenders(name.as_ref())?);
        let observer =
            Observer { client, queue, candidates: BTreeMap::new(), watch: None, told: None };
        let leaders = stream::unfold(Some(observer), |observer| async move {
            let mut observer = observer?;
            let next = observer.next().await;
            let goes_on = next.as_ref().err().is_none_or(is_transient);
            Some((next, goes_on.then_some(observer)))
        });
        Ok(Leaders(leaders.fuse().boxed()))
    }
}

impl Observer {
    async fn next(&mut self) -> Result<Option<Entry>> {
        loop {
            match self.advance().await {
                Err(error) if error.kind() == ErrorKind::Expired => self.watch = None,
                advanced => advanced?,
            }
            let leader = first_in(&self.queue, self.candidates.values());
            if self.watch.is_some() && self.told.as_ref() != Some(&leader) {
                return Ok(self.told.insert(leader).clone());
            }
        }
    }

    /// Takes in the next commit, or at first all the candidates.
    async fn advance(&mut self) -> Result<()> {
        let Some(watch) = &mut self.watch else {
            let snapshot = self.client.snapshot().await?;
            let entries = snapshot.scan(self.queue.clone());
            self.candidates =
                entries.map_ok(|entry| (entry.key.clone(), entry)).try_collect().await?;
            self.watch =
                Some(self.client.watch_after(self.queue.clone(), snapshot.timestamp()).await?);
            return Ok(());
        };
        let Commit { timestamp: version, events, .. } =
            watch.try_next().await?.ok_or_else(|| Error::internal("the watch has ended"))?;
        for Event { key, value, expires_at, created, writes, lease, .. } in events {
            match value {
                Some(value) => {
                    let entry = Entry {
                        key: key.clone(),
                        value,
                        version,
                        expires_at,
                        created,
                        writes,
                        lease,
                    };
                    self.candidates.insert(key, entry)
                }
                None => self.candidates.remove(&key),
            };
        }
        Ok(())
    }
}

impl Stream for Leaders {
    type Item = Result<Option<Entry>>;

    fn poll_next(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<Self::Item>> {
        self.0.poll_next_unpin(cx)
    }
}

impl fmt::Debug for Leaders {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Leaders").finish_non_exhaustive()
    }
}
