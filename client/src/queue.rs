//! A job queue, built on appends, peeks and watches. `docs/building-blocks.md` has its layout, which Python shares.
//!
//! Each job has one key under `"due"`, which starts with the time from which it can be taken. So the jobs to take are
//! the first keys there, up to the present. To take one moves its key ahead, and records a *claim* under `"taken"`.
//!
//! Workers that all took the very first would conflict. So a worker picks at random among the first few, and widens that
//! *spread* when it conflicts. When there are fewer jobs than that, the workers take turns at the key `("turn",)`.

use std::{
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering::Relaxed},
    },
    time::Duration,
};

use bytes::Bytes;
use futures::TryStreamExt;
use neap_proto::{Error, ErrorKind, Isolation, Result, Timestamp};
use tokio::time::{Instant, timeout};

use crate::{Batch, Client, Subspace, Transaction, Versionstamp, pack, unpack};

/// A scan of this many keys still goes through the pipeline.
const SPREAD_MAX: usize = 192;
/// An idle cluster's newest timestamp is at most about this far behind its clock.
const TICK: Duration = Duration::from_secs(1);

/// A queue of jobs. Each is given to one worker at a time, in about the order of their pushes, until one acknowledges it.
///
/// Only the worker that took a job last can acknowledge it, and only once. So writes that commit together with the
/// acknowledgement take effect exactly once, though the job may be taken several times.
///
/// ```no_run
/// # async fn example(db: neap_client::Client) -> neap_client::Result<()> {
/// let emails = db.queue("emails");
/// emails.push("ada@example.org").await?;
///
/// let job = emails.take().await?;
/// db.transact(async |txn| {
///     txn.add("emails sent", 1)?;
///     emails.ack_in(txn, &job).await
/// })
/// .await?;
/// # Ok(()) }
/// ```
#[derive(Clone, Debug)]
pub struct Queue {
    client: Client,
    space: Subspace,
    due: Subspace,
    hide_for: Duration,
    max_attempts: u32,
    /// Among how many of the first jobs this handle and its clones pick.
    spread: Arc<AtomicUsize>,
}

/// A job that has been taken.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Job {
    /// Names the job, in all its attempts. Ids rise in the order of the pushes.
    pub id: Versionstamp,
    /// What was pushed.
    pub payload: Bytes,
    /// How many times it has been taken, with this one.
    pub attempt: u32,
    /// The commit that took it.
    taken: Timestamp,
}

/// What a key of `"due"` says.
#[derive(Clone, Copy)]
struct Slot {
    /// When the job can be taken.
    from: Timestamp,
    id: Versionstamp,
    /// How often it has been taken.
    attempts: u32,
}

enum Attempt {
    Took(Job),
    Again,
    /// No job could be taken at `snapshot`, and the next one that is known can be at `next`.
    Empty {
        snapshot: Timestamp,
        next: Timestamp,
    },
}

impl Client {
    /// The queue in this subspace, or with this name. It makes no call, as a queue with no jobs has no keys.
    pub fn queue(&self, space: impl Into<Subspace>) -> Queue {
        let space = space.into();
        Queue {
            client: self.clone(),
            due: space.subspace(("due",)),
            space,
            hide_for: Duration::from_secs(30),
            max_attempts: 5,
            spread: Arc::new(1.into()),
        }
    }
}

impl Queue {
    /// Hides the jobs that this handle takes for so long, after which they come back. The default is 30 seconds.
    #[must_use]
    pub fn hide_for(self, time: Duration) -> Self {
        Self { hide_for: time, ..self }
    }

    /// Has this handle move a job to the [dead letters](Self::dead_letters) if it comes back after so many attempts. The
    /// default is 5, and the least is 1.
    #[must_use]
    pub fn max_attempts(self, attempts: u32) -> Self {
        Self { max_attempts: attempts.max(1), ..self }
    }

    /// The jobs that have run out of attempts. Each key has a job's id, and its value is the payload.
    pub fn dead_letters(&self) -> Subspace {
        self.space.subspace(("dead",))
    }

    /// How many jobs wait or have been taken.
    pub async fn count(&self) -> Result<u64> {
        self.client.count(&self.due).await
    }

    /// Adds a job, and returns its id.
    pub async fn push(&self, payload: impl AsRef<[u8]>) -> Result<Versionstamp> {
        let timestamp = self.client.write(Batch::new().append(&self.due, payload)).await?;
        Ok(Versionstamp { timestamp, place: 0 })
    }

    /// Adds a job if `txn` commits. It causes no conflict.
    pub fn push_in(&self, txn: &Transaction, payload: impl AsRef<[u8]>) -> Result<()> {
        txn.append(&self.due, payload)
    }

    /// Waits for a job, and hides it from other workers.
    ///
    /// If this future is dropped, it may have used up one attempt of a job. [`take_within`](Self::take_within) never does.
    pub async fn take(&self) -> Result<Job> {
        Ok(self.take_within(Duration::MAX).await?.expect("it waits for ever"))
    }

    /// As [`take`](Self::take), but returns `None` once it has found no job for `time`.
    pub async fn take_within(&self, time: Duration) -> Result<Option<Job>> {
        let started = Instant::now();
        loop {
            match self.attempt().await {
                Ok(Attempt::Took(job)) => return Ok(Some(job)),
                Ok(Attempt::Again) => {}
                Ok(Attempt::Empty { snapshot, next }) => {
                    let left = time.saturating_sub(started.elapsed());
                    match timeout(left, self.await_job(snapshot, next)).await {
                        Err(_) => return Ok(None),
                        Ok(Err(error)) if error.kind() != ErrorKind::Expired => return Err(error),
                        Ok(_) => {}
                    }
                }
                Err(error) if error.kind() == ErrorKind::Conflict => {
                    self.change_spread(|spread| spread * 4)
                }
                Err(error) => return Err(error),
            }
        }
    }

    /// Ends a job. It fails as [`ack_in`](Self::ack_in) does.
    pub async fn ack(&self, job: &Job) -> Result<()> {
        self.client.transact(async |txn| self.ack_in(txn, job).await).await
    }

    /// Ends a job if `txn` commits. It is [`ConditionFailed`](ErrorKind::ConditionFailed) if the job has been acknowledged,
    /// taken again or given up. The transaction then fails too, since its work has passed to someone else.
    pub async fn ack_in(&self, txn: &Transaction, job: &Job) -> Result<()> {
        txn.delete(self.key(self.claimed(txn, job).await?))?;
        txn.delete(self.claim_key(job.id))
    }

    /// Hides a job for `time` from now, which may also bring it back sooner. It fails as [`ack_in`](Self::ack_in) does.
    pub async fn extend(&self, job: &Job, time: Duration) -> Result<()> {
        let body = async |txn: &Transaction| {
            txn.delete(self.key(self.claimed(txn, job).await?))?;
            self.hide(txn, job, time)
        };
        self.client.transact(body).await
    }

    async fn attempt(&self) -> Result<Attempt> {
        let (mut txn, spread) = (self.transaction(), self.spread.load(Relaxed));
        let (mut ready, mut next) = self.first_slots(&txn, spread).await?;
        if (1..spread).contains(&ready.len()) {
            txn = self.transaction();
            txn.begin_in_turn(self.space.pack(("turn",)).into()).await?;
            (ready, next) = self.first_slots(&txn, 1).await?;
        }
        if ready.is_empty() {
            return Ok(Attempt::Empty { snapshot: snapshot_of(&txn), next });
        }
        let slot = ready[rand::random_range(0..ready.len())];
        let key = self.key(slot);
        let foreign =
            || Error::invalid(format!("a key of {:?} is not laid out as a job's", self.due));
        let payload = txn.get(&key).await?.ok_or_else(foreign)?;
        txn.delete(key)?;
        let job = Job {
            id: slot.id,
            payload,
            attempt: slot.attempts.saturating_add(1),
            taken: Timestamp::ZERO,
        };
        let is_dead = slot.attempts >= self.max_attempts;
        if is_dead {
            txn.delete(self.claim_key(job.id))?;
            txn.put(self.dead_letters().pack((job.id,)), &job.payload)?;
        } else {
            self.hide(&txn, &job, self.hide_for)?;
        }
        let taken = txn.commit().await?;
        // A conflict widens it fourfold, so it settles where about one attempt in twenty conflicts.
        self.change_spread(|spread| {
            spread - usize::from(rand::random_ratio(spread as u32 % 16, 16)) - spread / 16
        });
        Ok(if is_dead { Attempt::Again } else { Attempt::Took(Job { taken, ..job }) })
    }

    fn transaction(&self) -> Transaction {
        Transaction::lazy(&self.client, Isolation::Serializable)
    }

    fn change_spread(&self, change: impl Fn(usize) -> usize) {
        self.spread.store(change(self.spread.load(Relaxed)).clamp(1, SPREAD_MAX), Relaxed);
    }

    /// Of the first `count` jobs, those that can be taken, and when the next of the others can.
    async fn first_slots(&self, txn: &Transaction, count: usize) -> Result<(Vec<Slot>, Timestamp)> {
        let entries: Vec<_> =
            txn.peek_scan(&self.due).keys_only().limit(count).try_collect().await?;
        let mut slots =
            entries.iter().map(|entry| self.slot(&entry.key)).collect::<Result<Vec<_>>>()?;
        let now = snapshot_of(txn);
        let hidden = slots.split_off(slots.partition_point(|slot| slot.from <= now));
        Ok((slots, hidden.first().map_or(Timestamp::MAX, |slot| slot.from)))
    }

    /// Returns once a job may be there to take. The watch's progress marks tell the time.
    async fn await_job(&self, snapshot: Timestamp, mut next: Timestamp) -> Result<()> {
        let mut watch = self.client.watch_after(&self.due, snapshot).await?;
        while let Some(commit) = watch.try_next().await? {
            for event in commit.events.iter().filter(|event| event.value.is_some()) {
                next = next.min(self.slot(&event.key)?.from);
            }
            if commit.timestamp >= next {
                break;
            }
        }
        Ok(())
    }

    fn hide(&self, txn: &Transaction, job: &Job, time: Duration) -> Result<()> {
        // The local clock only refines the cluster's, so a wrong one cannot hide a job for much longer.
        let snapshot = snapshot_of(txn);
        let now =
            self.client.shared.request_ids.now().clamp(snapshot, snapshot.saturating_add(TICK));
        let from = if time.is_zero() { snapshot } else { now.saturating_add(time) };
        txn.put(self.key(Slot { from, id: job.id, attempts: job.attempt }), &job.payload)?;
        txn.put(self.claim_key(job.id), pack((stamp(from), job.attempt)))
    }

    /// Where `job` is hidden, if the claim on it is still this attempt's.
    async fn claimed(&self, txn: &Transaction, job: &Job) -> Result<Slot> {
        let key = self.claim_key(job.id);
        // At that level two acknowledgements could both commit.
        if txn.isolation()? == Isolation::ReadCommitted {
            return Err(Error::invalid(
                "a job cannot be acknowledged in a read-committed transaction",
            ));
        }
        match txn.get(&key).await?.map(|claim| unpack::<(Versionstamp, u32)>(&claim)).transpose()? {
            Some((until, attempts)) if attempts == job.attempt => {
                Ok(Slot { from: until.timestamp, id: job.id, attempts })
            }
            _ if snapshot_of(txn) < job.taken => Err(txn.fail(Error::invalid(
                "the transaction cannot see the job: take the job before it begins",
            ))),
            claim => {
                let fate = if claim.is_some() { "taken again" } else { "acknowledged or given up" };
                let message = format!(
                    "attempt {} of job {} is over: the job has been {fate}",
                    job.attempt, job.id
                );
                Err(txn.fail(Error::new(ErrorKind::ConditionFailed, message).with_key(&key)))
            }
        }
    }

    fn claim_key(&self, id: Versionstamp) -> Vec<u8> {
        self.space.pack(("taken", id))
    }

    fn key(&self, Slot { from, id, attempts }: Slot) -> Vec<u8> {
        match attempts {
            0 => self.due.pack((id,)),
            _ => self.due.pack((stamp(from), id, attempts)),
        }
    }

    fn slot(&self, key: &[u8]) -> Result<Slot> {
        if key.len() == self.due.prefix().len() + neap_proto::append::SUFFIX_BYTES {
            let (id,): (Versionstamp,) = self.due.unpack(key)?;
            return Ok(Slot { from: id.timestamp, id, attempts: 0 });
        }
        let (until, id, attempts): (Versionstamp, _, _) = self.due.unpack(key)?;
        Ok(Slot { from: until.timestamp, id, attempts })
    }
}

fn stamp(timestamp: Timestamp) -> Versionstamp {
    Versionstamp { timestamp, place: 0 }
}

fn snapshot_of(txn: &Transaction) -> Timestamp {
    txn.snapshot().expect("the transaction has read")
}
