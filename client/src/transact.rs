//! The retry loop around a transaction.
//!
//! The closure is `AsyncFnOnce + Clone`, and each run uses a clone. `AsyncFnMut` would read better,
//! but the compiler cannot prove the future of such a closure `Send` once it borrows anything, which
//! would keep `transact` out of `tokio::spawn`.

use std::{pin::pin, time::Duration};

use bytes::Bytes;
use neap_proto::{Error, ErrorKind, Isolation, Timestamp};
use tokio::time::{Instant, sleep, timeout};

use crate::{Client, Transaction, backoff::Backoff};

const PAUSE_FIRST: Duration = Duration::from_millis(1);
/// Long enough to thin out hundreds of clients that turns do not order, and short enough that one who has
/// lost often still gets many chances against newcomers.
const PAUSE_MAX: Duration = Duration::from_millis(500);
/// A transaction that keeps expiring is too slow for its limits, and more runs will not help.
const EXPIRY_RETRIES: usize = 3;
/// A commit with less time than this could do little but end in doubt.
const COMMIT_TIME_MIN: Duration = Duration::from_millis(250);

impl Client {
    /// Runs `body` in a serializable transaction, commits it, and returns what `body` returned.
    ///
    /// After a conflict it waits for its [turn](Transaction::get_for_update) at that key and runs `body` again, for up to the
    /// [transaction lifetime](crate::Builder::transaction_lifetime); after an expiry, up to three
    /// times. At most one run commits. If `body` returns an error of its own, nothing is written.
    ///
    /// Since `body` may run several times, it should have no effect outside the transaction. It
    /// may borrow, but not mutably: return what it found.
    ///
    /// ```no_run
    /// # async fn example(db: neap_client::Client) -> Result<(), Box<dyn std::error::Error>> {
    /// let key = String::from("visits");
    /// let visits = db
    ///     .transact(async |txn| {
    ///         let visits = match txn.get(&key).await? {
    ///             Some(text) => str::from_utf8(&text)?.parse::<u64>()? + 1,
    ///             None => 1,
    ///         };
    ///         txn.put(&key, visits.to_string())?;
    ///         Ok::<_, Box<dyn std::error::Error>>(visits)
    ///     })
    ///     .await?;
    /// # Ok(()) }
    /// ```
    pub async fn transact<T, E: From<Error>>(
        &self,
        body: impl AsyncFnOnce(&Transaction) -> Result<T, E> + Clone,
    ) -> Result<T, E> {
        self.transact_with(Isolation::Serializable, body).await
    }

    /// Like [`Client::transact`], at the given isolation level.
    pub async fn transact_with<T, E: From<Error>>(
        &self,
        isolation: Isolation,
        body: impl AsyncFnOnce(&Transaction) -> Result<T, E> + Clone,
    ) -> Result<T, E> {
        Ok(self.transactor().isolation(isolation).run(body).await?.0)
    }

    /// For a [`Client::transact`] that has a deadline, or that returns the commit's timestamp.
    ///
    /// ```no_run
    /// # async fn example(db: neap_client::Client) -> neap_client::Result<()> {
    /// let hasty = db.transactor().deadline(std::time::Duration::from_secs(2));
    /// let ((), committed) = hasty.run(async |txn| txn.add("visits", 1)).await?;
    /// # Ok(()) }
    /// ```
    pub fn transactor(&self) -> Transactor<'_> {
        Transactor { client: self, isolation: Isolation::Serializable, deadline: None }
    }
}

/// Runs transactions as [`Client::transact`] does, with options.
#[derive(Clone, Copy, Debug)]
#[must_use]
pub struct Transactor<'a> {
    client: &'a Client,
    isolation: Isolation,
    deadline: Option<Duration>,
}

impl Transactor<'_> {
    /// Runs at this isolation level.
    pub fn isolation(self, isolation: Isolation) -> Self {
        Self { isolation, ..self }
    }

    /// Gives each [`run`](Self::run) this long, with all its retries. Past that its body is dropped, nothing is written,
    /// and the error is [`Expired`](ErrorKind::Expired). A commit that has been sent gets at least 250 ms, and if it is
    /// not answered in time its outcome is [unknown](ErrorKind::OutcomeUnknown).
    pub fn deadline(self, time: Duration) -> Self {
        Self { deadline: Some(time), ..self }
    }

    /// Runs `body` and commits. Returns what `body` returned, and what [`Transaction::commit`] did.
    pub async fn run<T, E: From<Error>>(
        self,
        body: impl AsyncFnOnce(&Transaction) -> Result<T, E> + Clone,
    ) -> Result<(T, Timestamp), E> {
        let started = Instant::now();
        let time_left = || self.deadline.map(|time| time.saturating_sub(started.elapsed()));
        let mut retries = Retries::new();
        loop {
            let transaction = Transaction::lazy(self.client, self.isolation);
            let attempt = async {
                retries.await_chance(&transaction).await;
                body.clone()(&transaction).await
            };
            // `E` is opaque, so the transaction itself says whether another run could do better.
            let ran = match within(time_left(), attempt).await {
                None => return Err(retries.too_late(started.elapsed()).into()),
                Some(Ok(value)) => Some(value),
                Some(Err(own)) if transaction.is_open() => return Err(own),
                Some(Err(_)) => None,
            };
            let time = time_left().map_or(Duration::MAX, |left| left.max(COMMIT_TIME_MIN));
            // A failed transaction's commit sends nothing, and returns the failure.
            match transaction.commit_within(time).await {
                Ok(timestamp) => return Ok((ran.expect("only a finished run commits"), timestamp)),
                Err(error) if started.elapsed() > self.client.shared.tenure.lifetime => {
                    return Err(error.into());
                }
                Err(error) => retries.allow_after(error)?,
            }
        }
    }
}

/// The output of `work`, unless it takes longer than `time`.
async fn within<T>(time: Option<Duration>, work: impl Future<Output = T>) -> Option<T> {
    let work = pin!(work);
    match time {
        None => Some(work.await),
        Some(Duration::ZERO) => None,
        Some(time) => timeout(time, work).await.ok(),
    }
}

/// What the failed runs of one transaction mean for its next.
struct Retries {
    backoff: Backoff,
    expiries: usize,
    last_failure: Option<Error>,
    /// The key of the last conflict.
    hot_key: Option<Bytes>,
    must_pause: bool,
}

impl Retries {
    fn new() -> Self {
        let backoff = Backoff::new(PAUSE_FIRST, PAUSE_MAX);
        Self { backoff, expiries: 0, last_failure: None, hot_key: None, must_pause: false }
    }

    /// Returns `error` if another run would not help.
    fn allow_after(&mut self, error: Error) -> Result<(), Error> {
        match error.kind() {
            // The feed's commit has been processed, or the feed is gone.
            _ if error.feed().is_some() => return Err(error),
            ErrorKind::Conflict => {}
            ErrorKind::Expired if self.expiries < EXPIRY_RETRIES => self.expiries += 1,
            _ => return Err(error),
        }
        // The queue of turns paces the first retry. One that loses in its turn is up against something else.
        self.must_pause = self.hot_key.is_some() || error.key().is_none();
        self.hot_key = error.key().map(Bytes::copy_from_slice).or(self.hot_key.take());
        self.last_failure = Some(error);
        Ok(())
    }

    async fn await_chance(&mut self, transaction: &Transaction) {
        if self.must_pause {
            sleep(self.backoff.next_pause()).await;
        }
        if let Some(key) = &self.hot_key {
            // With no right to the key it goes on without a turn. Any other failure would recur in the body.
            transaction.begin_in_turn(key.clone()).await.ok();
        }
    }

    fn too_late(&self, taken: Duration) -> Error {
        let cause =
            self.last_failure.as_ref().map(|error| format!(". Its last run failed: {error}"));
        Error::expired(format!(
            "the transaction passed its deadline after {} ms, and wrote nothing{}",
            taken.as_millis(),
            cause.unwrap_or_default()
        ))
    }
}
