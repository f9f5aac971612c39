//! Chooses the timestamp that a read sees.
//!
//! A linearizable read passes the *read barrier*, which is Raft's ReadIndex: it gets a read index from the leader and
//! waits until this node has applied it. Readers share rounds, but each joins only a round that starts after it came.

use std::{sync::Arc, time::Duration};

use neap_proto::{Error, Result, Timestamp, text};
use parking_lot::Mutex;
use tokio::{
    sync::{Notify, oneshot},
    time::{Instant, sleep},
};

use super::proposer::Proposer;
use crate::{
    cluster::{ClusterTime, Health, Leader, Router, retry},
    ids::LogIndex,
    pb::call,
    raft::Consensus,
    replica::Replica,
};

/// How far ahead of cluster time a snapshot may be: nodes' estimates of it differ by a little.
const CLOCK_SLACK: Duration = Duration::from_millis(50);
/// How long a stale read waits for a node that has crashed to catch up, before its caller is sent to another.
const CATCH_UP_PATIENCE: Duration = Duration::from_secs(1);

/// Which snapshot a read outside a transaction asks for.
#[derive(Clone, Copy)]
pub(crate) enum ReadAt {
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

#[derive(derive_new::new)]
pub(crate) struct ReadBarrier {
    consensus: Arc<Consensus>,
    replica: Arc<Replica>,
    router: Arc<Router>,
    time: Arc<ClusterTime>,
    health: Arc<Health>,
    proposer: Arc<Proposer>,
    /// The readers for the next round.
    #[new(default)]
    waiting: Mutex<Vec<oneshot::Sender<Result<LogIndex>>>>,
    #[new(default)]
    arrived: Notify,
    round_timeout: Duration,
}

impl ReadBarrier {
    pub async fn run(self: Arc<Self>) -> crate::Error {
        loop {
            self.arrived.notified().await;
            let readers = std::mem::take(&mut *self.waiting.lock());
            if readers.is_empty() {
                continue;
            }
            let index = self.router.under_this_leader(self.fetch_read_index()).await;
            let index = index.unwrap_or_else(|| Err(Error::unavailable("the leader has changed")));
            for reader in readers {
                reader.send(index.clone()).ok();
            }
        }
    }

    async fn fetch_read_index(&self) -> Result<LogIndex> {
        match self.router.leader()? {
            Leader::Here => self.consensus.read_index(None).await,
            Leader::At(leader) => {
                let call = call::Kind::ReadIndex(self.consensus.vote()?);
                Ok(leader.control.ask(call, self.round_timeout).await?)
            }
        }
    }

    /// A snapshot that holds every commit acknowledged before this call. It costs a round with a quorum.
    pub async fn pass(&self, deadline: Instant) -> Result<Timestamp> {
        self.health.check_not_sidelined()?;
        let pass = || async {
            let (sender, index) = oneshot::channel();
            self.waiting.lock().push(sender);
            self.arrived.notify_one();
            let index = index.await.map_err(|_| Error::unavailable("the node is stopping"))??;
            if self.replica.applied_index() < Some(index) {
                self.replica.wait_until(|replica| replica.applied_index() >= Some(index)).await;
            }
            match self.replica.store().applied_unless_dropped()? {
                // Every API takes timestamp 0 and revision 0 for "none". The leader is about to stamp an entry.
                Timestamp::ZERO => Err(Error::unavailable("the new cluster has no timestamp yet")),
                applied => Ok(applied),
            }
        };
        retry(deadline, pass).await.inspect(|_| self.replica.note_recovered())
    }

    /// The timestamp that `at` stands for, once this node has applied it.
    pub async fn wait_for(&self, at: ReadAt, deadline: Instant) -> Result<Timestamp> {
        match at {
            ReadAt::Latest => self.pass(deadline).await,
            ReadAt::Stale if self.replica.has_recovered() => Ok(self.replica.store().applied()),
            ReadAt::Stale => Box::pin(self.recover(deadline)).await,
            ReadAt::At(at) if at <= self.replica.store().applied() => Ok(at),
            ReadAt::At(at) => Box::pin(self.reach(at, deadline)).await.map(|()| at),
        }
    }

    /// A stale read may be behind the cluster, but never behind what this node has served before.
    async fn recover(&self, deadline: Instant) -> Result<Timestamp> {
        self.replica.store().applied_unless_dropped()?;
        self.pass(deadline.min(Instant::now() + CATCH_UP_PATIENCE)).await.map_err(|error| {
            Error::unavailable(format!(
                "node {} has not caught up since it started: {error}",
                self.router.id
            ))
        })
    }

    /// Waits until `at` is applied, after which no commit can get it or an earlier timestamp.
    async fn reach(&self, at: Timestamp, deadline: Instant) -> Result<()> {
        while self.pass(deadline).await? < at {
            let now = self.time.once_known(deadline).await?;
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
            self.proposer.propose(None, deadline).await.map_err(|unanswered| unanswered.cause)?;
        }
        Ok(())
    }
}
