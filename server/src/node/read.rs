//! Reads: choosing the snapshot, and looking keys up at it.
//!
//! A linearizable read passes the *barrier*: it gets a read index from the leader and waits until this
//! node has applied it. Readers share rounds, but each joins only a round that starts after it came.

use std::{sync::Arc, time::Duration};

use bytes::Bytes;
use neap_proto::{Error, Result, Timestamp, check, limits, text, v1};
use parking_lot::Mutex;
use tokio::{
    sync::{Notify, oneshot},
    time::{Instant, sleep},
};
use tokio_util::task::AbortOnDropHandle;

use super::{Leader, Node, retry};
use crate::{
    host::blocking,
    mvcc::{Store, Version},
    pb::{call, txn_call},
    transport::expect_reply,
};

/// How far ahead of cluster time a snapshot may be: nodes' estimates of it differ by a little.
const CLOCK_SLACK: Duration = Duration::from_millis(50);

/// Which snapshot a read outside a transaction asks for.
#[derive(Clone, Copy)]
pub(super) enum ReadAt {
    Latest,
    Stale,
    At(Timestamp),
}

impl ReadAt {
    pub fn new(in_txn: bool, at: Option<u64>, stale: bool) -> Result<Self> {
        match (at, stale) {
            (None, false) => Ok(Self::Latest),
            (Some(at), false) => Ok(Self::At(at.into())),
            (None, true) if !in_txn => Ok(Self::Stale),
            _ => Err(Error::invalid("a stale read cannot also name a timestamp or a transaction")),
        }
    }
}

#[derive(Default)]
pub(super) struct Barrier {
    /// The readers for the next round.
    waiting: Mutex<Vec<oneshot::Sender<Result<u64>>>>,
    arrived: Notify,
}

impl Node {
    pub(super) async fn run_barrier(self: Arc<Self>) -> crate::Error {
        loop {
            self.barrier.arrived.notified().await;
            let readers = std::mem::take(&mut *self.barrier.waiting.lock());
            if readers.is_empty() {
                continue;
            }
            let index = self.under_this_leader(self.fetch_read_index()).await;
            let index = index.unwrap_or_else(|| Err(Error::unavailable("the leader has changed")));
            for reader in readers {
                reader.send(index.clone()).ok();
            }
        }
    }

    async fn fetch_read_index(&self) -> Result<u64> {
        match self.leader()? {
            Leader::Here => self.raft.read_index(None).await,
            Leader::At(leader) => {
                let call = call::Kind::ReadIndex(self.raft.vote()?);
                Ok(expect_reply!(
                    leader.control.call(call, 2 * self.config.election_timeout).await,
                    Number
                )?)
            }
        }
    }

    /// A snapshot that holds every commit acknowledged before this call.
    pub async fn latest(&self, deadline: Instant) -> Result<Timestamp> {
        self.check_not_sidelined()?;
        let pass = || async {
            let (sender, index) = oneshot::channel();
            self.barrier.waiting.lock().push(sender);
            self.barrier.arrived.notify_one();
            let index = index.await.map_err(|_| Error::unavailable("the node is stopping"))??;
            if self.raft.applied_index() < Some(index) {
                self.raft.wait_until(|raft| raft.applied_index() >= Some(index)).await;
            }
            self.raft.store().applied_unless_dropped()
        };
        retry(deadline, pass).await
    }

    /// A timestamp that this node has applied.
    pub(super) async fn snapshot(&self, at: ReadAt, deadline: Instant) -> Result<Timestamp> {
        match at {
            ReadAt::Latest => self.latest(deadline).await,
            ReadAt::Stale => Ok(self.raft.store().applied()),
            ReadAt::At(at) if at <= self.raft.store().applied() => Ok(at),
            ReadAt::At(at) => Box::pin(self.reach(at, deadline)).await.map(|()| at),
        }
    }

    /// Waits until `at` is applied, after which no commit can get it or an earlier timestamp.
    async fn reach(&self, at: Timestamp, deadline: Instant) -> Result<()> {
        while self.latest(deadline).await? < at {
            let now = self.known_now(deadline).await?;
            if at > now.saturating_add(CLOCK_SLACK) {
                return Err(Error::invalid(format!(
                    "timestamp {} is ahead of cluster time, which is {}",
                    text::print_timestamp(at),
                    text::print_timestamp(now)
                )));
            }
            if Instant::now() >= deadline {
                return Err(Error::unavailable(format!(
                    "the cluster did not reach timestamp {} in time",
                    text::print_timestamp(at)
                )));
            }
            sleep(Duration::from_millis(at.unix_ms().saturating_sub(now.unix_ms()) + 1)).await;
            self.propose(None, deadline).await.map_err(|unanswered| unanswered.cause)?;
        }
        Ok(())
    }

    pub async fn take_snapshot(
        &self,
        stale: bool,
        deadline: Instant,
    ) -> Result<v1::TakeSnapshotResponse> {
        let snapshot = self.snapshot(ReadAt::new(false, None, stale)?, deadline).await?;
        let now = if stale { self.now() } else { self.known_now(deadline).await? };
        Ok(v1::TakeSnapshotResponse { snapshot: snapshot.get(), cluster_time: now.get() })
    }

    pub async fn get(&self, request: v1::GetRequest, deadline: Instant) -> Result<v1::GetResponse> {
        let v1::GetRequest { key, txn, at, stale } = request;
        let mut found = self
            .multi_get(v1::MultiGetRequest { keys: vec![key], txn, at, stale }, deadline)
            .await?;
        let lookup = found.results.pop().ok_or_else(|| Error::internal("no result"))?;
        Ok(got(lookup, found.snapshot.into()))
    }

    /// What [`Node::get`] answers at an applied `snapshot`, if memory can tell.
    pub fn get_cached(&self, key: &[u8], snapshot: Timestamp) -> Result<Option<v1::GetResponse>> {
        Ok(self
            .raft
            .store()
            .get_cached(key, snapshot)?
            .map(|version| got(version.into(), snapshot)))
    }

    /// The same for a few keys, from the disk.
    pub async fn get_stored(
        &self,
        keys: Vec<Bytes>,
        snapshot: Timestamp,
    ) -> Vec<Result<v1::GetResponse>> {
        let get =
            move |store: &Store, key: &Bytes| Ok(got(store.get(key, snapshot)?.into(), snapshot));
        self.with_engine(move |store| keys.iter().map(|key| get(store, key)).collect()).await
    }

    pub async fn key_history(
        &self,
        request: v1::HistoryRequest,
        deadline: Instant,
    ) -> Result<v1::HistoryResponse> {
        check::key(&request.key)?;
        self.latest(deadline).await?;
        let before = request.before.map_or(Timestamp::MAX, Timestamp::from);
        self.with_engine(move |store| store.history(&request.key, before)).await
    }

    pub async fn multi_get(
        &self,
        mut request: v1::MultiGetRequest,
        deadline: Instant,
    ) -> Result<v1::MultiGetResponse> {
        request.keys.iter().try_for_each(|key| check::key(key))?;
        let at = ReadAt::new(request.txn.is_some(), request.at, request.stale)?;
        if let Some(token) = request.txn.take() {
            let reply =
                Box::pin(self.txn_call(token, txn_call::Kind::Get(request), deadline)).await?;
            return Ok(expect_reply!(Ok(reply), MultiGet)?);
        }
        let snapshot = self.snapshot(at, deadline).await?;
        self.look_up(request.keys.into_iter().map(|key| (key, None)).collect(), snapshot).await
    }

    /// Looks keys up until the response is full. A key may come with a transaction's own write of it.
    pub(super) async fn look_up(
        &self,
        keys: Vec<(Bytes, Option<Option<Bytes>>)>,
        snapshot: Timestamp,
    ) -> Result<v1::MultiGetResponse> {
        let mut lookups = Lookups { keys, results: Vec::new(), bytes: 0 };
        let store = self.raft.store();
        if !lookups.fill(|key| store.get_cached(key, snapshot))? {
            let finish = move |store: &Store| {
                lookups.fill(|key| store.get(key, snapshot).map(Some)).map(|_| lookups)
            };
            lookups = self.with_engine(finish).await?;
        }
        let more = lookups.results.len() < lookups.keys.len();
        Ok(v1::MultiGetResponse { results: lookups.results, snapshot: snapshot.get(), more })
    }

    /// Runs a read that may wait for the disk.
    pub(super) async fn with_engine<T: Send + 'static>(
        &self,
        read: impl FnOnce(&Store) -> T + Send + 'static,
    ) -> T {
        let (readers, store) = (self.engine_readers.clone(), self.raft.store());
        // The permit goes with the work, which runs on even if its caller goes away.
        let run = move |permit| blocking(move || (read(&store), permit).0);
        if let Ok(permit) = readers.clone().try_acquire_owned() {
            return run(Some(permit)).await;
        }
        // A caller may be a stream that is not being polled, and would sit on a permit that it was handed.
        let queued = tokio::spawn(async move { run(readers.acquire_owned().await.ok()).await });
        crate::host::joined(AbortOnDropHandle::new(queued).await).await
    }
}

fn got(
    v1::Lookup { value, version, expires_at }: v1::Lookup,
    snapshot: Timestamp,
) -> v1::GetResponse {
    v1::GetResponse { value, version, snapshot: snapshot.get(), expires_at }
}

struct Lookups {
    keys: Vec<(Bytes, Option<Option<Bytes>>)>,
    results: Vec<v1::Lookup>,
    bytes: usize,
}

impl Lookups {
    /// Goes on from where it stopped. Returns false if it stops again because `get` had no answer.
    fn fill(&mut self, get: impl Fn(&[u8]) -> Result<Option<Version>>) -> Result<bool> {
        while self.bytes < limits::PAGE_BYTES
            && self.results.len() < limits::PAGE_ENTRIES
            && let Some((key, own_write)) = self.keys.get(self.results.len())
        {
            let lookup = match own_write {
                Some(value) => v1::Lookup { value: value.clone(), ..Default::default() },
                None => match get(key)? {
                    Some(version) => version.into(),
                    None => return Ok(false),
                },
            };
            self.bytes += lookup.value.as_ref().map_or(0, Bytes::len);
            self.results.push(lookup);
        }
        Ok(true)
    }
}
