//! An application on the building blocks, whose parts race, stall and crash.
//!
//! | part | does |
//! | --- | --- |
//! | appenders | append to a log and push a job for each value, in one commit |
//! | a follower | scans the log on from its last key, also on nodes that are behind |
//! | consumers | race through a feed of the log, and append a record of each commit that they process |
//! | workers | take the jobs, and append a record of each that they acknowledge |
//!
//! The records are appends, so that work which is done twice shows twice.

use std::{sync::Arc, time::Duration};

use anyhow::{Context, Result, bail, ensure};
use futures::TryStreamExt;
use neap_client::{
    Client, Entry, Error, ErrorKind, Feed, Isolation, KeyRange, Queue, Resolution, Subspace,
    Timestamp, Versionstamp, pack, unpack,
};
use parking_lot::Mutex;
use rand::{Rng, SeedableRng, rngs::StdRng};
use tokio::{
    task::JoinSet,
    time::{sleep, timeout},
};

use super::{Shared, Signs, holders::answered};
use crate::{
    PATIENCE,
    check::blocks::{self, Appended, Deliveries},
    within_patience,
};

const FEED: &str = "blocks";
const PAUSE: Duration = Duration::from_millis(200);
const HIDE_FOR: Duration = Duration::from_millis(500);
/// The appenders go on after the end of the traffic, until they have made this many.
const MIN_COMMITS: usize = 10;

fn space(name: &str) -> Subspace {
    Subspace::with_prefix("blocks/").subspace((name,))
}

fn queue(db: &Client) -> Queue {
    db.queue(space("jobs")).hide_for(HIDE_FOR).max_attempts(u32::MAX)
}

pub(super) struct Blocks {
    notes: Arc<Mutex<Notes>>,
    shared: Arc<Shared>,
    tasks: JoinSet<Result<()>>,
}

#[derive(Default)]
struct Notes {
    has_feed: bool,
    commits: Vec<Appended>,
    delivered: Deliveries,
    signs: Signs,
}

#[derive(Clone, Copy, Debug)]
enum Role {
    Appender,
    Follower,
    Consumer,
    Worker,
}

struct Part {
    notes: Arc<Mutex<Notes>>,
    shared: Arc<Shared>,
    rng: StdRng,
}

impl Blocks {
    pub fn start(shared: Arc<Shared>, seed: u64) -> Self {
        use Role::{Appender, Consumer, Follower, Worker};
        let (notes, mut seeds) = (Arc::<Mutex<Notes>>::default(), StdRng::seed_from_u64(seed));
        let tasks = [Appender, Appender, Follower, Consumer, Consumer, Worker, Worker, Worker].map(
            |role| {
                Part {
                    notes: notes.clone(),
                    shared: shared.clone(),
                    rng: StdRng::from_rng(&mut seeds),
                }
                .run(role)
            },
        );
        Self { tasks: tasks.into_iter().collect(), notes, shared }
    }

    /// Once the traffic has been told to stop, waits for the parts, does the work that they have left, and judges it all.
    pub async fn finish(mut self) -> Result<Signs> {
        while let Some(ended) = within_patience("the building blocks", self.tasks.join_next()).await
        {
            ended??;
        }
        let db = self.shared.clients.get(0).with_timeout(PATIENCE);
        follow(&db, &self.notes, false).await?;
        let Notes { commits, mut delivered, mut signs, .. } =
            std::mem::take(&mut *self.notes.lock());

        let (jobs, last) = (queue(&db), commits.iter().map(|commit| commit.timestamp).max());
        while jobs.count().await? > 0 {
            work(&db, &within_patience("a job to come back", jobs.take()).await?).await?;
        }
        // A commit that a crashed consumer had sent may still apply, so the position is asked for each time.
        while let [status] = &db.feeds().await?[..]
            && status.expired.is_none()
            && Some(status.position) < last
        {
            let mut feed = db.feed(FEED).await?;
            while Some(feed.position()) < last
                && timeout(10 * PAUSE, consume(&mut feed)).await.is_ok_and(|done| done.is_ok())
            {
            }
        }
        let expiry = db.feeds_on_wire().await?.pop().context("the feed is gone")?.expiry_name();
        ensure!(matches!(expiry, None | Some("disk")), "the feed has expired by {expiry:?}");
        delivered.feed_was_evicted = expiry.is_some();

        for Entry { value, .. } in db.scan(&space("applied")).try_collect::<Vec<_>>().await? {
            let (timestamp, events): (u64, _) = unpack(&value)?;
            delivered.applied.push((timestamp.into(), events));
        }
        for Entry { value, .. } in db.scan(&space("done")).try_collect::<Vec<_>>().await? {
            delivered.done.push(String::from_utf8(value.into())?);
        }
        signs.insert("commits applied from a feed", delivered.applied.len() as u64);
        signs.insert("feeds that gave way to a full disk", delivered.feed_was_evicted.into());
        signs.insert("jobs acknowledged", delivered.done.len() as u64);
        blocks::check(commits, delivered).map(|()| signs)
    }
}

/// Reads the keys after the last one that was seen.
async fn follow(db: &Client, notes: &Mutex<Notes>, stale: bool) -> Result<()> {
    let (log, last) =
        (space("log"), notes.lock().delivered.followed.last().map(|(stamp, _)| *stamp));
    let start = last.map_or(log.range().start, |last| KeyRange::key(log.pack((last,))).end);
    let rest = KeyRange::new(start, log.range().end);
    let mut entries = if stale { db.stale().await?.scan(rest) } else { db.scan(rest) };
    while let Some(Entry { key, value, .. }) = entries.try_next().await? {
        let (stamp,): (Versionstamp,) = log.unpack(&key)?;
        notes.lock().delivered.followed.push((stamp, String::from_utf8(value.into())?));
    }
    Ok(())
}

async fn consume(feed: &mut Feed) -> Result<(), Error> {
    feed.process(async |txn, commit| {
        txn.append(space("applied"), pack((commit.timestamp.get(), commit.events.len())))
    })
    .await
}

async fn work(db: &Client, job: &neap_client::Job) -> Result<(), Error> {
    db.transact(async |txn| {
        txn.append(space("done"), &job.payload)?;
        queue(db).ack_in(txn, job).await
    })
    .await
}

impl Part {
    async fn run(mut self, role: Role) -> Result<()> {
        while !*self.shared.stop.borrow() || self.notes.lock().commits.len() < MIN_COMMITS {
            let (db, has_feed) = (self.db(), self.notes.lock().has_feed);
            let played = match role {
                Role::Appender if !has_feed => self.create_feed(&db).await,
                _ if !has_feed => Ok(()),
                Role::Appender => self.append(&db).await,
                Role::Follower => follow(&db, &self.notes, self.rng.random()).await,
                Role::Consumer => self.consume(&db).await,
                Role::Worker => self.work(&db).await,
            };
            match played.map_err(anyhow::Error::downcast::<Error>) {
                Ok(()) => {}
                Err(Ok(error)) if error.kind() == ErrorKind::Expired => {}
                Err(Ok(error)) => {
                    answered::<()>(Err(error)).with_context(|| format!("{role:?}"))?;
                }
                Err(Err(anomaly)) => return Err(anomaly.context(format!("{role:?}"))),
            }
            sleep(self.rng.random_range(Duration::ZERO..2 * PAUSE)).await;
        }
        Ok(())
    }

    fn db(&mut self) -> Client {
        self.shared.clients.get(self.rng.random_range(0..10))
    }

    fn note(&self, sign: &'static str) {
        *self.notes.lock().signs.entry(sign).or_default() += 1;
    }

    async fn create_feed(&self, db: &Client) -> Result<()> {
        db.create_feed(FEED, &space("log"), None).await?;
        self.notes.lock().has_feed = true;
        Ok(())
    }

    async fn append(&mut self, db: &Client) -> Result<()> {
        let values: Vec<_> = (0..self.rng.random_range(1..=2))
            .map(|_| self.rng.random::<u64>().to_string())
            .collect();
        let (began, txn) =
            (self.shared.began.elapsed(), db.begin_with(Isolation::Serializable).await?);
        // It reads the log without depending on it.
        txn.peek_scan(&space("log")).reverse().limit(1).try_next().await?;
        values.iter().try_for_each(|value| txn.append(space("log"), value))?;
        values.iter().try_for_each(|value| queue(db).push_in(&txn, value))?;
        let timestamp = match txn.commit().await {
            Err(error) if error.kind() == ErrorKind::Conflict => {
                bail!("an append conflicted: {error}")
            }
            Err(error) => self.resolve(error).await?,
            Ok(timestamp) => timestamp,
        };
        self.notes.lock().commits.push(Appended {
            timestamp,
            values,
            time: began..self.shared.began.elapsed(),
        });
        Ok(())
    }

    /// The timestamp of a commit that failed with `error`, or that error if it did not apply.
    async fn resolve(&mut self, error: Error) -> Result<Timestamp> {
        let Some(id) = error.request_id() else { return Err(error.into()) };
        loop {
            match answered(self.db().resolve(id).await) {
                Ok(Some(Resolution::Committed(timestamp))) => return Ok(timestamp),
                Ok(Some(Resolution::NotCommitted)) => return Err(error.into()),
                Ok(None) => sleep(PAUSE).await,
                other => bail!("cannot resolve {id}: {other:?}"),
            }
        }
    }

    /// Consumes for a while, and then crashes at whatever point it has reached.
    async fn consume(&mut self, db: &Client) -> Result<()> {
        let (life, mut feed) =
            (self.rng.random_range(Duration::ZERO..10 * PAUSE), db.feed(FEED).await?);
        let consuming = async {
            loop {
                // After an unknown outcome it goes on with the same commit.
                answered(consume(&mut feed).await)?;
            }
        };
        timeout(life, consuming).await.unwrap_or(Ok(()))
    }

    async fn work(&mut self, db: &Client) -> Result<()> {
        while !*self.shared.stop.borrow()
            && let Some(job) = queue(db).take_within(PAUSE).await?
        {
            if job.attempt > 1 {
                self.note("jobs that came back");
            }
            let worked = async {
                match self.rng.random_range(0..12) {
                    0 => return Ok(()),
                    1 => sleep(2 * HIDE_FOR).await,
                    2 => queue(db).extend(&job, 2 * HIDE_FOR).await?,
                    _ => {}
                }
                work(db, &job).await
            };
            match worked.await {
                Err(error) if error.kind() == ErrorKind::ConditionFailed => {
                    self.note("late workers that were refused")
                }
                worked => worked?,
            }
        }
        Ok(())
    }
}
