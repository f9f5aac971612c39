//! The retry loop around a transaction.
//!
//! The closure is `AsyncFnOnce + Clone`, and each run uses a clone. `AsyncFnMut` would read better,
//! but the compiler cannot prove the future of such a closure `Send` once it borrows anything, which
//! would keep `transact` out of `tokio::spawn`.

use std::time::Duration;

use bytes::Bytes;
use neap_proto::{Error, ErrorKind, Isolation};
use tokio::time::Instant;

use crate::{Client, Transaction, backoff::Backoff};

const PAUSE_FIRST: Duration = Duration::from_millis(1);
/// Long enough to thin out hundreds of clients that turns do not order, and short enough that one who has
/// lost often still gets many chances against newcomers.
const PAUSE_MAX: Duration = Duration::from_millis(500);
/// A transaction that keeps expiring is too slow for its limits, and more runs will not help.
const EXPIRY_RETRIES: usize = 3;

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
        let started = Instant::now();
        let mut backoff = Backoff::new(PAUSE_FIRST, PAUSE_MAX);
        let mut expiries = 0..EXPIRY_RETRIES;
        let mut hot_key: Option<Bytes> = None;
        loop {
            let transaction = Transaction::lazy(self, isolation);
            if let Some(key) = &hot_key {
                // With no right to the key it goes on without a turn. Any other failure would recur in the body.
                transaction.begin_in_turn(key.clone()).await.ok();
            }
            // `E` is opaque, so the transaction itself says whether another run could do better.
            let ran = match body.clone()(&transaction).await {
                Ok(value) => Some(value),
                Err(own) if transaction.is_open() => return Err(own),
                Err(_) => None,
            };
            // A failed transaction's commit sends nothing, and returns the failure.
            let error = match (transaction.commit().await, ran) {
                (Ok(_), value) => return Ok(value.expect("only a finished run commits")),
                (Err(error), _) => error,
            };
            let again = match error.kind() {
                ErrorKind::Conflict => true,
                ErrorKind::Expired => expiries.next().is_some(),
                _ => false,
            };
            if !again || started.elapsed() > self.shared.tenure.lifetime {
                return Err(error.into());
            }
            // The queue paces the first retry. One that loses in its turn is up against something else.
            if hot_key.is_some() || error.key().is_none() {
                tokio::time::sleep(backoff.next_pause()).await;
            }
            hot_key = error.key().map(Bytes::copy_from_slice).or(hot_key);
        }
    }
}
