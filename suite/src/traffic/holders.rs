//! Lock holders that are cut off, frozen and killed, and the writes that they go on trying.
//!
//! | holder | does | must see |
//! | --- | --- | --- |
//! | in a session | is cut off with its node, and writes on regardless | no refusal while its session is live |
//! | by hand | stops renewing, as if frozen or killed, and writes once its key has gone | its whole TTL, then a refusal |
//! | steadfast | fails over, and holds a lock of its own through whole faults | no lapse |
//!
//! Each fenced write is to a key named after the fence, so the cluster keeps the first and last that it accepted.

use std::{
    collections::BTreeMap,
    sync::Arc,
    time::{Duration, Instant},
};

use anyhow::{Context, Result, ensure};
use futures::TryStreamExt;
use neap_client::{Batch, Client, Entry, Error, ErrorKind, KeyRange, Timestamp};
use parking_lot::Mutex;
use rand::{Rng, SeedableRng, rngs::StdRng};
use tokio::{
    task::JoinSet,
    time::{sleep, timeout},
};

use super::Shared;
use crate::{
    PATIENCE,
    check::fences::{self, Tenure},
    wait_for, within_patience,
};

pub(super) const LOCK: &str = "locks/contended";
const WRITES: &str = "locks/writes/";
const TTL: Duration = Duration::from_secs(1);
const PAUSE: Duration = Duration::from_millis(100);
/// A contender gives up its place after this long: its client may know only a node that has been removed.
const WAIT: Duration = Duration::from_secs(4);

/// How often each thing worth reporting has happened.
pub type Signs = BTreeMap<&'static str, u64>;

pub(super) struct Holders {
    shared: Arc<Shared>,
    signs: Arc<Mutex<Signs>>,
    tasks: JoinSet<Result<()>>,
}

#[derive(Clone, Copy, Debug)]
enum Manner {
    InSession,
    ByHand,
    Steadfast(Duration),
}

struct Holder {
    shared: Arc<Shared>,
    signs: Arc<Mutex<Signs>>,
    rng: StdRng,
}

impl Holders {
    pub fn start(shared: Arc<Shared>, steadfast_ttl: Duration, seed: u64) -> Self {
        use Manner::{ByHand, InSession, Steadfast};
        let (signs, mut seeds) = (Arc::<Mutex<Signs>>::default(), StdRng::seed_from_u64(seed));
        let manners = [InSession, InSession, ByHand, Steadfast(steadfast_ttl)];
        let tasks = manners.into_iter().map(|manner| {
            let rng = StdRng::from_rng(&mut seeds);
            Holder { shared: shared.clone(), signs: signs.clone(), rng }.run(manner)
        });
        Self { tasks: tasks.collect(), shared, signs }
    }

    /// Once the traffic has been told to stop, waits for the holders and judges their writes.
    pub async fn finish(mut self) -> Result<Signs> {
        while let Some(ended) = within_patience("the lock holders", self.tasks.join_next()).await {
            ended??;
        }
        let db = self.shared.clients.get(0).with_timeout(PATIENCE);
        wait_for("the last leases to end", async || {
            ensure!(db.count(queue()).await? == 0, "a lock is left behind");
            Ok(())
        })
        .await;
        let session = db.session(PATIENCE).await?;
        let lock = within_patience("the last lock", session.lock(LOCK)).await?;
        db.write(fenced(lock.key(), lock.fence())).await?;
        session.close().await?;
        let writes: Vec<_> = db.scan(KeyRange::prefix(WRITES)).try_collect().await?;
        let tenure = |entry: &Entry| {
            let fence = str::from_utf8(&entry.key[WRITES.len()..])?.parse::<u64>()?.into();
            Ok(Tenure { fence, first: entry.created, last: entry.version })
        };
        fences::check(writes.iter().map(tenure).collect::<Result<_>>()?)?;
        let mut signs = std::mem::take(&mut *self.signs.lock());
        signs.insert("lock holders that wrote", writes.len() as u64);
        Ok(signs)
    }
}

fn queue() -> KeyRange {
    KeyRange::prefix(format!("{LOCK}/"))
}

/// The key that the holder with this fence writes.
pub(super) fn fenced_key(fence: Timestamp) -> String {
    format!("{WRITES}{}", fence.get())
}

fn fenced(key: &[u8], fence: Timestamp) -> Batch {
    Batch::new().if_created(key, fence).put(fenced_key(fence), "")
}

/// `None` for an error that only tells of a fault.
pub(super) fn answered<T>(result: Result<T, Error>) -> Result<Option<T>, Error> {
    use ErrorKind::{Busy, OutOfSpace, OutcomeUnknown, Unavailable};
    match result {
        Err(error) if matches!(error.kind(), Unavailable | Busy | OutOfSpace | OutcomeUnknown) => {
            Ok(None)
        }
        result => result.map(Some),
    }
}

impl Holder {
    async fn run(mut self, manner: Manner) -> Result<()> {
        while !self.is_stopping() {
            let held = match manner {
                Manner::InSession => self.hold_in_session().await,
                Manner::ByHand => self.hold_by_hand().await,
                Manner::Steadfast(ttl) => self.hold_steadfastly(ttl).await,
            };
            // A contender's short lease may well lapse. What must not happen is reported as no client error.
            match held.map_err(anyhow::Error::downcast::<Error>) {
                Ok(()) => {}
                Err(Ok(error)) if error.kind() == ErrorKind::Expired => {}
                Err(Ok(error)) => drop(answered::<()>(Err(error)).context("a lock holder")?),
                Err(Err(anomaly)) => return Err(anomaly.context(format!("{manner:?} holder"))),
            }
            sleep(PAUSE).await;
        }
        Ok(())
    }

    fn is_stopping(&self) -> bool {
        *self.shared.stop.borrow()
    }

    fn note(&self, sign: &'static str) {
        *self.signs.lock().entry(sign).or_default() += 1;
    }

    /// A client that fails over.
    fn db(&mut self) -> Client {
        self.shared.clients.get(2 * self.rng.random_range(0..5))
    }

    /// Whether the write was accepted; `None` if a fault hid that.
    async fn write(&mut self, batch: Batch) -> Result<Option<bool>> {
        match answered(self.db().write(batch).await) {
            Err(error) if error.kind() == ErrorKind::ConditionFailed => Ok(Some(false)),
            written => Ok(written?.map(|_| true)),
        }
    }

    async fn hold_in_session(&mut self) -> Result<()> {
        let session = self.shared.clients.get(self.rng.random_range(0..10)).session(TTL).await?;
        let Ok(lock) = timeout(WAIT, session.lock(LOCK)).await else { return Ok(()) };
        let lock = lock?;
        let mut writes = 0..self.rng.random_range(1..8);
        let until = Instant::now() + WAIT;
        while writes.next().is_some() || !session.is_live() && Instant::now() < until {
            if self.write(fenced(lock.key(), lock.fence())).await? == Some(false) {
                ensure!(!session.is_live(), "{lock:?} was lost, and its session was not told");
                self.note("fenced writes refused to a holder that was cut off");
                return Ok(());
            }
            sleep(PAUSE).await;
        }
        match self.rng.random_range(0..3) {
            0 => lock.unlock().await?,
            1 => session.close().await?,
            _ => drop(lock),
        }
        Ok(())
    }

    /// Follows the documented recipe without a session, as a session never stops renewing.
    async fn hold_by_hand(&mut self) -> Result<()> {
        let mut renewed = Instant::now();
        let lease = self.db().grant_lease(TTL).await?;
        let key = format!("{LOCK}/{lease:x}");
        let fence = self.db().put_with_lease(&key, "", lease).await?;
        let mut writes = 0..self.rng.random_range(1..4);
        while !writes.is_empty() && !self.is_stopping() {
            let sent = Instant::now();
            self.db().renew_lease(lease).await?;
            renewed = sent;
            let contenders: Vec<_> = self.db().scan(queue()).try_collect().await?;
            if contenders.iter().all(|contender| contender.created >= fence) {
                self.write(fenced(key.as_bytes(), fence)).await?;
                writes.next();
            }
            sleep(2 * PAUSE).await;
        }

        while answered(self.db().get(&key).await)? != Some(None) {
            sleep(PAUSE / 2).await;
        }
        ensure!(renewed.elapsed() >= TTL, "a lease lapsed after {:?}", renewed.elapsed());
        self.note("leases that lapsed when their holder stopped");
        if self.rng.random() {
            sleep(self.rng.random_range(Duration::ZERO..3 * PAUSE)).await;
            let accepted = self.write(fenced(key.as_bytes(), fence)).await?;
            ensure!(accepted != Some(true), "a write was accepted after lease {lease} had lapsed");
            if accepted.is_some() {
                self.note("fenced writes refused to a holder that was frozen");
            }
        }
        Ok(())
    }

    /// Holds on until the clients are spread afresh, as its own may not know the members to come.
    async fn hold_steadfastly(&mut self, ttl: Duration) -> Result<()> {
        let generation = self.shared.clients.generation();
        let session = self.db().session(ttl).await?;
        let lock = session.lock(format!("locks/{}", session.lease())).await?;
        let mut was_in_doubt = false;
        while generation == self.shared.clients.generation() && !self.is_stopping() {
            was_in_doubt |= !session.is_live();
            sleep(PAUSE).await;
        }
        while let held = self.write(Batch::new().if_held(&lock).put("locks/steadfast", "")).await?
            && held != Some(true)
        {
            ensure!(held.is_none(), "lease {} lapsed while it was renewed", session.lease());
            sleep(PAUSE).await;
        }
        if was_in_doubt {
            self.note("leases that outlasted an outage");
        }
        Ok(())
    }
}

/// On a healthy cluster, demands that a dead holder's lock passes on after its TTL and within a second more.
pub async fn check_handover(db: &Client) -> Result<()> {
    let (db, name) = (db.with_timeout(PATIENCE), "locks/orphaned");
    let session = db.session(PATIENCE).await?;
    let lease = db.grant_lease(TTL).await?;
    db.put_with_lease(format!("{name}/{lease:x}"), "", lease).await?;
    let sent = Instant::now();
    db.renew_lease(lease).await?;
    let died = Instant::now();
    let _lock = within_patience("a dead holder's lock", session.lock(name)).await?;
    ensure!(sent.elapsed() >= TTL, "a lock passed on early, after {:?}", sent.elapsed());
    let waited = died.elapsed();
    ensure!(waited <= TTL + Duration::from_secs(1), "a dead holder kept its lock for {waited:?}");
    Ok(session.close().await?)
}
