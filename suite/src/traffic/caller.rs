//! Runs one transaction at a time for a workload, of either kind, and writes down all that it saw.
//!
//! A transaction ends at its first error and is never run again. An error that no fault can explain,
//! such as *internal*, fails the run.

use std::{
    mem,
    ops::Range,
    sync::{Arc, atomic::Ordering::Relaxed},
    time::{Duration, Instant},
};

use anyhow::{Context, Result, bail, ensure};
use futures::TryStreamExt;
use neap_client::{
    Batch, Client, Error, ErrorKind, Isolation, KeyRange, Resolution, ServerTransaction, Timestamp,
    Transaction,
};
use rand::{Rng, SeedableRng, rngs::StdRng};
use tokio::time::{sleep, timeout};

use super::{CALLERS, Shared, etcd::EtcdTransaction, value};
use crate::{
    PATIENCE, Workload,
    history::{CLAIM_TTL, Kind, Outcome, Record, Scan, Step, only},
};

/// A transaction waits up to this long before it commits, so that others overlap it.
const THINK_MS: u64 = 20;
/// One transaction in so many stays open for longer than the history that the cluster keeps.
const LINGER_ONE_IN: u32 = 2000;
const LINGER: Duration = Duration::from_secs(7);
const LARGE_ONE_IN: u32 = 500;
/// Longer than a caller's own: on a slow machine, thirty callers that keep giving up early leave no
/// attempt the time to finish.
const RESOLVE_TIMEOUT: Duration = Duration::from_secs(10);
/// So that a node that refuses at once does not use up the whole rate.
const PAUSE_AFTER_REFUSAL: Duration = Duration::from_millis(100);

pub struct Caller {
    /// Below [`CALLERS`].
    pub id: usize,
    /// Counts the present workload's transactions, so no other has this number.
    pub turn: u64,
    pub rng: StdRng,
    pub(super) shared: Arc<Shared>,
    /// Whether its calls wait for as long as a test does.
    patient: bool,
    db: Client,
    open: Open,
    workload: &'static str,
    record: Draft,
}

enum Open {
    Client(Transaction),
    Server(ServerTransaction),
    Plain(Batch),
    /// It can only get and put.
    Etcd(EtcdTransaction),
}

/// The parts of a [`Record`] that are known before the transaction ends.
struct Draft {
    kind: Kind,
    isolation: Isolation,
    snapshot: Option<Timestamp>,
    steps: Vec<Step>,
}

impl Default for Draft {
    fn default() -> Self {
        Self {
            kind: Kind::Plain,
            isolation: Isolation::ReadCommitted,
            snapshot: None,
            steps: vec![],
        }
    }
}

/// The calls that workloads make. Keys are relative to the workload's prefix.
impl Caller {
    /// Begins a transaction of either kind.
    pub async fn begin(&mut self, isolation: Isolation) -> Result<()> {
        self.record.isolation = isolation;
        let snapshot = if self.rng.random_ratio(2, 3) {
            self.record.kind = Kind::ClientHeld;
            let txn = self.db.begin_with(isolation).await?;
            let snapshot = txn.snapshot();
            self.open = Open::Client(txn);
            snapshot
        } else {
            self.record.kind = Kind::ServerHeld;
            let mut txn = self.db.begin_on_server(isolation, None).await?;
            let snapshot = txn.snapshot();
            if !self.patient && self.rng.random_ratio(1, 4) {
                // Through another node, which has to forward each call.
                txn = self.any_client().server_transaction(txn.token());
            }
            self.open = Open::Server(txn);
            snapshot
        };
        self.record.snapshot = snapshot.filter(|_| isolation != Isolation::ReadCommitted);
        if self.rng.random_ratio(1, LINGER_ONE_IN) {
            timeout(LINGER, self.shared.stop.subscribe().wait_for(|&stop| stop)).await.ok();
        }
        Ok(())
    }

    /// Begins a serializable transaction through etcd's API, if that is served.
    pub async fn begin_through_etcd(&mut self) -> Result<()> {
        let Some(door) = self.shared.clients.etcd(self.id) else {
            return self.begin(Isolation::Serializable).await;
        };
        (self.record.kind, self.record.isolation) = (Kind::Etcd, Isolation::Serializable);
        self.open = Open::Etcd(EtcdTransaction::begin(door, self.id).await?);
        Ok(())
    }

    /// Goes without a transaction, for one read or for writes that commit as a batch.
    pub fn plain(&mut self) {
        self.open = Open::Plain(Batch::new());
        self.record = Draft::default();
    }

    pub async fn get(&mut self, key: &str) -> Result<Option<String>> {
        let full = self.full(key);
        let found = match &mut self.open {
            Open::Etcd(txn) => txn.get(full).await?,
            Open::Client(txn) => txn.get(full).await?,
            Open::Server(txn) => txn.get(full).await?,
            Open::Plain(_) => self.db.get(full).await?,
        };
        let found = found.map(|found| value::text(&found)).transpose()?;
        self.record.steps.push(Step::Get { key: key.into(), found: found.clone() });
        Ok(found)
    }

    /// Reads in a transaction, and at times takes a turn for that, which may move the snapshot.
    pub async fn get_to_update(&mut self, key: &str) -> Result<Option<String>> {
        let full = self.full(key);
        let (found, snapshot) = match (&self.open, self.rng.random()) {
            (Open::Client(txn), true) => (txn.get_for_update(full).await?, txn.snapshot()),
            (Open::Server(txn), true) => (txn.get_for_update(full).await?, txn.snapshot()),
            _ => return self.get(key).await,
        };
        self.record.snapshot = self.record.snapshot.and(snapshot);
        let found = found.map(|found| value::text(&found.value)).transpose()?;
        self.record.steps.push(Step::Get { key: key.into(), found: found.clone() });
        Ok(found)
    }

    pub async fn scan(&mut self, scan: Scan) -> Result<Vec<(String, String)>> {
        let range = self.full_range(&scan.keys);
        let mut stream = match &self.open {
            Open::Client(txn) => txn.scan(range),
            Open::Server(txn) => txn.scan(range),
            Open::Plain(_) => self.db.scan(range),
            Open::Etcd(_) => bail!("it cannot scan"),
        };
        if scan.reverse {
            stream = stream.reverse();
        }
        if let Some(limit) = scan.limit {
            stream = stream.limit(limit);
        }
        let mut found = Vec::new();
        for entry in stream.try_collect::<Vec<_>>().await? {
            let key = str::from_utf8(&entry.key)?.strip_prefix(&self.full(""));
            found.push((key.context("a scan left its range")?.into(), value::text(&entry.value)?));
        }
        self.record.steps.push(Step::Scan { scan, found: found.clone() });
        Ok(found)
    }

    pub async fn put(&mut self, key: &str, text: &str) -> Result<()> {
        let large = self.rng.random_ratio(1, LARGE_ONE_IN);
        self.put_value(key, text, if large { value::enlarge(text) } else { text.into() }).await
    }

    /// As [`Self::put`], but the value is never enlarged.
    pub async fn put_small(&mut self, key: &str, text: &str) -> Result<()> {
        self.put_value(key, text, text.into()).await
    }

    async fn put_value(&mut self, key: &str, text: &str, value: String) -> Result<()> {
        let full = self.full(key);
        match &mut self.open {
            Open::Client(txn) => txn.put(full, value)?,
            Open::Server(txn) => txn.put(full, value).await?,
            Open::Plain(batch) => *batch = mem::take(batch).put(full, value),
            Open::Etcd(txn) => txn.put(full, value),
        }
        self.record.steps.push(Step::Put { key: key.into(), value: text.into() });
        Ok(())
    }

    pub async fn add(&mut self, key: &str, delta: i64) -> Result<()> {
        let full = self.full(key);
        match &mut self.open {
            Open::Client(txn) => txn.add(full, delta)?,
            Open::Server(txn) => txn.add(full, delta).await?,
            Open::Plain(batch) => *batch = mem::take(batch).add(full, delta),
            Open::Etcd(_) => bail!("it can only put"),
        }
        self.record.steps.push(Step::Add { key: key.into(), delta });
        Ok(())
    }

    /// The key's version, or zero. The read is not recorded.
    pub async fn version(&mut self, key: &str) -> Result<Timestamp> {
        Ok(self.db.get_entry(self.full(key)).await?.map_or(Timestamp::ZERO, |entry| entry.version))
    }

    /// Makes a [`Step::Claim`] the one write of a plain batch.
    pub fn claim(&mut self, key: &str, value: &str, if_version: Timestamp) {
        let full = self.full(key);
        self.open = Open::Plain(
            Batch::new().if_version(&full, if_version).put_with_ttl(&full, value, CLAIM_TTL),
        );
        self.record.steps.push(Step::Claim { key: key.into(), value: value.into(), if_version });
    }

    pub async fn delete(&mut self, key: &str) -> Result<()> {
        let full = self.full(key);
        match &mut self.open {
            Open::Client(txn) => txn.delete(full)?,
            Open::Server(txn) => txn.delete(full).await?,
            Open::Plain(batch) => *batch = mem::take(batch).delete(full),
            Open::Etcd(_) => bail!("it can only put"),
        }
        self.record.steps.push(Step::Delete { keys: only(key) });
        Ok(())
    }

    pub async fn delete_range(&mut self, keys: Range<String>) -> Result<()> {
        let range = self.full_range(&keys);
        match &mut self.open {
            Open::Client(txn) => txn.delete_range(range)?,
            Open::Server(txn) => txn.delete_range(range).await?,
            Open::Plain(batch) => *batch = mem::take(batch).delete_range(range),
            Open::Etcd(_) => bail!("it can only put"),
        }
        self.record.steps.push(Step::Delete { keys });
        Ok(())
    }

    fn full(&self, key: &str) -> String {
        format!("{}/{key}", self.workload)
    }

    fn full_range(&self, keys: &Range<String>) -> KeyRange {
        KeyRange::new(self.full(&keys.start), self.full(&keys.end))
    }
}

impl Caller {
    pub(super) fn new(id: usize, seed: u64, shared: Arc<Shared>) -> Self {
        Self {
            id,
            turn: 0,
            rng: StdRng::seed_from_u64(seed),
            patient: false,
            db: shared.clients.get(id),
            shared,
            open: Open::Plain(Batch::new()),
            workload: "",
            record: Draft::default(),
        }
    }

    /// The caller that reads the final state.
    pub(super) fn last(shared: Arc<Shared>) -> Self {
        Self { patient: true, ..Self::new(0, 0, shared) }
    }

    /// Runs one transaction to a known outcome, and adds it to the history.
    pub(super) async fn run(&mut self, workload: Workload) -> Result<Outcome> {
        self.workload = workload.name;
        self.db = self.shared.clients.get(self.id);
        if self.patient {
            self.db = self.db.with_timeout(PATIENCE);
        }
        let start = self.shared.began.elapsed();
        let ended = match (workload.transact)(self).await {
            Ok(()) => self.commit().await,
            Err(error) => Err(error),
        };
        let time = start..self.shared.began.elapsed();
        let open = mem::replace(&mut self.open, Open::Plain(Batch::new()));
        let Draft { kind, isolation, snapshot, steps } = mem::take(&mut self.record);
        let outcome = ended.or_else(|error| excuse(error, isolation)).with_context(|| {
            format!("{kind:?} {isolation} in {}, at {time:?}, after {steps:?}", workload.name)
        })?;
        let workload = workload.name;
        let record = Record { workload, kind, isolation, time, snapshot, steps, outcome };
        self.shared.history.lock().push(record);

        if let Outcome::Failed(why) = outcome {
            if let Open::Server(txn) = open {
                // If this fails too, the node gives the transaction up when it has been idle.
                txn.rollback().await.ok();
            }
            if !matches!(why, ErrorKind::Conflict | ErrorKind::ConditionFailed) {
                sleep(PAUSE_AFTER_REFUSAL).await;
            }
        }
        Ok(outcome)
    }

    async fn commit(&mut self) -> Result<Outcome> {
        let writes = self.record.steps.iter().any(|step| step.written().is_some());
        if writes {
            sleep(Duration::from_millis(self.rng.random_range(0..=THINK_MS))).await;
        }
        let answer = match mem::replace(&mut self.open, Open::Plain(Batch::new())) {
            Open::Client(txn) => txn.commit().await,
            Open::Server(txn) => {
                self.open = Open::Server(txn.clone());
                txn.commit().await
            }
            Open::Etcd(txn) => Ok(self.commit_through_etcd(&txn).await?),
            Open::Plain(batch) if writes => self.db.write(batch).await,
            Open::Plain(_) => return Ok(Outcome::Read),
        };
        let timestamp = match answer {
            Err(error) if error.kind() == ErrorKind::OutcomeUnknown => {
                let id = error.request_id().context("an unknown outcome came with no id")?;
                let resolve = |caller: &mut Self| {
                    let db = caller.any_client().with_timeout(RESOLVE_TIMEOUT);
                    async move { db.resolve(id).await }
                };
                match self.resolve(resolve).await? {
                    Resolution::Committed(timestamp) => timestamp,
                    Resolution::NotCommitted => return Ok(Outcome::Failed(ErrorKind::Unavailable)),
                    Resolution::TooOld => bail!("the outcome of {id} was forgotten too soon"),
                }
            }
            answer => answer?,
        };
        self.shared.writes.fetch_add(writes.into(), Relaxed);
        Ok(if writes { Outcome::Wrote(timestamp) } else { Outcome::Read })
    }

    async fn commit_through_etcd(&mut self, txn: &EtcdTransaction) -> Result<Timestamp> {
        let resolve = |caller: &mut Self| {
            let door = caller.shared.clients.etcd(caller.rng.random_range(0..CALLERS));
            async move { txn.resolve(&door.ok_or_else(|| Error::internal("no port"))?).await }
        };
        if !txn.commit().await? && !self.resolve(resolve).await? {
            return Err(Error::unavailable("it was fenced off").into());
        }
        let read_mark = |caller: &mut Self| {
            let db = caller.any_client().with_timeout(RESOLVE_TIMEOUT);
            async move { db.get_entry(txn.mark()).await }
        };
        let mark = self.insist(read_mark).await?.filter(|mark| mark.value == "committed");
        let committed = mark.context("a commit through etcd's API has left no mark")?.version;
        // Its compares say that all its reads still held then.
        self.record.snapshot = Some((committed.get() - 1).into());
        Ok(committed)
    }

    async fn resolve<T, F: Future<Output = Result<T, Error>>>(
        &mut self,
        ask: impl Fn(&mut Self) -> F,
    ) -> Result<T> {
        self.shared.resolved.fetch_add(1, Relaxed);
        self.insist(ask).await
    }

    async fn insist<T, F: Future<Output = Result<T, Error>>>(
        &mut self,
        ask: impl Fn(&mut Self) -> F,
    ) -> Result<T> {
        let deadline = Instant::now() + PATIENCE;
        loop {
            let error = match ask(self).await {
                Ok(resolution) => return Ok(resolution),
                Err(error) => error,
            };
            let passing = matches!(error.kind(), ErrorKind::Unavailable | ErrorKind::Busy);
            ensure!(passing && Instant::now() < deadline, "cannot resolve an outcome: {error:?}");
            sleep(PAUSE_AFTER_REFUSAL).await;
        }
    }

    fn any_client(&mut self) -> Client {
        self.shared.clients.get(2 * self.rng.random_range(0..CALLERS))
    }
}

/// The outcome of a transaction that met `error`, if a correct cluster may give it.
fn excuse(error: anyhow::Error, isolation: Isolation) -> Result<Outcome> {
    use ErrorKind::{Busy, ConditionFailed, Conflict, Expired, OutOfSpace, Unavailable};
    match error.downcast_ref().map(Error::kind) {
        Some(kind @ (Expired | Unavailable | Busy | OutOfSpace | ConditionFailed)) => {
            Ok(Outcome::Failed(kind))
        }
        Some(Conflict) if isolation != Isolation::ReadCommitted => Ok(Outcome::Failed(Conflict)),
        kind => Err(error.context(format!("an error that no fault explains ({kind:?})"))),
    }
}
