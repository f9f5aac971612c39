//! Reads for update: each waits in one of the leader's [`TurnQueues`], and the leader then reads the key itself,
//! so that a turn passes on in one hop.

use std::{sync::Arc, time::Duration};

use bytes::Bytes;
use neap_proto::{
    Error, RequestId, Result, Timestamp, limits,
    v1::{GetResponse, ReadSet},
};
use tokio::{
    sync::{Notify, Semaphore},
    time::{Instant, sleep, timeout_at},
};

use super::{
    barrier::{ReadAt, ReadBarrier},
    commits::id_bytes,
    reader::{StoreReader, got},
    turn_queues::{KeyHash, TurnQueues},
};
use crate::{
    cluster::{Router, time_left},
    pb::{AwaitTurnEnd, TakeTurn, call},
    raft::Consensus,
    replica::Replica,
};

const BOUND_CHECK_INTERVAL: Duration = Duration::from_millis(20);
/// A longer read set is not checked on a thread that must not block.
const QUICK_READS: usize = 256;

#[derive(derive_new::new)]
pub(crate) struct Turns {
    consensus: Arc<Consensus>,
    replica: Arc<Replica>,
    router: Arc<Router>,
    barrier: Arc<ReadBarrier>,
    reader: Arc<StoreReader>,
    queues: Arc<TurnQueues>,
    /// Waits must leave room for other calls on the link to the leader.
    #[new(value = "Semaphore::new(limits::TURN_WAITS)")]
    waits: Semaphore,
    #[new(default)]
    taken: Notify,
}

impl Turns {
    /// Waits for a turn at `key` and reads it. `at` and `reads` are as in `GetRequest`.
    pub async fn take(
        &self,
        key: Bytes,
        turn_id: u64,
        at: Option<u64>,
        reads: Option<ReadSet>,
        deadline: Instant,
    ) -> Result<GetResponse> {
        let mut floor = self.barrier.pass(deadline).await?;
        if let Some(old) = at {
            floor = floor.max(self.barrier.wait_for(ReadAt::At(old.into()), deadline).await?);
        }
        let request = TakeTurn { key, turn_id, floor: floor.get(), at, reads };
        match self.waits.try_acquire() {
            Ok(_place) => {
                let here = || self.take_here(request.clone(), deadline);
                self.router.ask_leader(call::Kind::TakeTurn(request.clone()), here, deadline).await
            }
            Err(_) => self.read(request).await,
        }
    }

    /// On the leader. If the wait would use up the caller's time, it reads without the turn.
    pub async fn take_here(&self, request: TakeTurn, deadline: Instant) -> Result<GetResponse> {
        self.consensus.check_leading()?;
        let turn = self.queues.take(KeyHash::of(&request.key), request.turn_id);
        // The first poll joins the queue, and `run` must not look before that.
        let turn = async { tokio::join!(biased; turn, async { self.taken.notify_one() }).0 };
        if timeout_at(deadline - time_left(deadline) / 4, turn).await == Ok(false) {
            self.consensus.check_leading()?;
        }
        self.replica.wait_until(|replica| replica.store().applied().get() >= request.floor).await;
        self.read(request).await
    }

    async fn read(&self, TakeTurn { key, at, reads, .. }: TakeTurn) -> Result<GetResponse> {
        let store = self.replica.store();
        let snapshot = match reads {
            None => at.map_or_else(|| store.applied_unless_dropped(), |at| Ok(at.into()))?,
            Some(reads) => {
                let is_short = reads.keys.len() + reads.ranges.len() <= QUICK_READS;
                match if is_short { store.refresh_cached(&reads)? } else { None } {
                    Some(snapshot) => snapshot,
                    None => self.reader.with_engine(move |store| store.refresh(&reads)).await?,
                }
            }
        };
        let version = match store.get_cached(&key, snapshot)? {
            Some(version) => version,
            None => self.reader.with_engine(move |store| store.get(&key, snapshot)).await?,
        };
        Ok(got(version.into(), snapshot))
    }

    /// Waits for the turn that a commit was [held back](super::hold_back) for. Returns the commit's conflict, if
    /// it need not be proposed to learn of that.
    pub(super) async fn await_end(
        &self,
        key: Bytes,
        turn_id: u64,
        id: RequestId,
        snapshot: u64,
        deadline: Instant,
    ) -> Option<Error> {
        let _place = self.waits.try_acquire().ok()?;
        let deadline = deadline - time_left(deadline) / 2;
        let request = AwaitTurnEnd { key, turn_id, request_id: id_bytes(id), snapshot };
        let here = || self.await_end_here(request.clone());
        let ended =
            self.router.ask_leader(call::Kind::AwaitTurnEnd(request.clone()), here, deadline);
        ended.await.err().filter(|error| error.kind() == neap_proto::ErrorKind::Conflict)
    }

    /// On the leader.
    pub async fn await_end_here(&self, request: AwaitTurnEnd) -> Result<()> {
        let AwaitTurnEnd { key, turn_id, request_id, snapshot } = request;
        let id = RequestId::from_bytes(request_id[..].try_into().map_err(Error::internal)?);
        let store = self.replica.store();
        let newest = store.get_cached(&key, store.applied()).ok().flatten();
        let has_lost = newest.is_some_and(|newest| newest.timestamp.get() > snapshot);
        if !has_lost && let Some(ended) = self.queues.turn_ahead_of(KeyHash::of(&key), turn_id) {
            ended.cancelled().await;
        }
        // It may be only the start of the commit's key, and so prove nothing.
        if key.len() >= Error::KEY_BYTES {
            return Ok(());
        }
        let snapshot = Timestamp::from(snapshot);
        let conflict =
            self.reader.with_engine(move |store| store.foregone_conflict(id, &key, snapshot));
        let Some(conflict) = conflict.await? else { return Ok(()) };
        self.queues.end(turn_id);
        Err(conflict)
    }

    /// Ends the turns of a transaction that sends no commit. If the leader cannot be told, the bound ends them.
    pub async fn end(&self, turn_id: u64) {
        let here = || async {
            self.end_here(turn_id);
            Ok(())
        };
        let deadline = Instant::now() + limits::TURN;
        self.router.ask_leader(call::Kind::EndTurns(turn_id), here, deadline).await.ok();
    }

    pub fn end_here(&self, turn_id: u64) {
        self.queues.end(turn_id);
    }

    pub async fn run(self: Arc<Self>) -> crate::Error {
        loop {
            if self.queues.is_empty() {
                self.taken.notified().await;
            }
            sleep(BOUND_CHECK_INTERVAL).await;
            match self.consensus.check_leading() {
                Ok(()) => self.queues.end_overdue(),
                Err(_) => self.queues.clear(),
            }
        }
    }
}
