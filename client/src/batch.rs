//! Writes that commit together, with no reads to validate.

use std::time::Duration;

use neap_proto::{
    KeyRange, RequestId, Result, Timestamp,
    counter::Update,
    v1::{Condition, Mutation, WriteRequest},
};

use crate::{Client, Lock, read::owned};

/// Writes that [`Client::write`] applies atomically and in order. A batch never conflicts.
///
/// ```no_run
/// # async fn example(db: neap_client::Client) -> neap_client::Result<()> {
/// # use neap_client::{Batch, KeyRange};
/// let batch = Batch::new().delete_range(KeyRange::prefix("cart/7/")).put("orders/17", "paid");
/// db.write(batch).await?;
/// # Ok(()) }
/// ```
#[derive(Clone, Debug, Default)]
#[must_use]
pub struct Batch {
    mutations: Vec<Mutation>,
    conditions: Vec<Condition>,
    request_id: Option<RequestId>,
}

impl Batch {
    /// A batch with no writes.
    pub fn new() -> Self {
        Self::default()
    }

    /// Sets `key`.
    pub fn put(self, key: impl AsRef<[u8]>, value: impl AsRef<[u8]>) -> Self {
        self.with(Mutation::put(owned(key), owned(value)))
    }

    /// Sets `key`, and has it deleted `ttl` after the commit unless it is set again before.
    pub fn put_with_ttl(
        self,
        key: impl AsRef<[u8]>,
        value: impl AsRef<[u8]>,
        ttl: Duration,
    ) -> Self {
        self.with(Mutation::put_with_ttl(owned(key), owned(value), ttl))
    }

    /// Sets `key`, and has it deleted at `expires_at`, or at once if that has passed.
    pub fn put_until(
        self,
        key: impl AsRef<[u8]>,
        value: impl AsRef<[u8]>,
        expires_at: Timestamp,
    ) -> Self {
        self.with(Mutation::put_until(owned(key), owned(value), expires_at.get().max(1)))
    }

    /// Sets `key`, and has it deleted when the lease ends unless it is set again before.
    pub fn put_with_lease(
        self,
        key: impl AsRef<[u8]>,
        value: impl AsRef<[u8]>,
        lease: u64,
    ) -> Self {
        self.with(Mutation::put_with_lease(owned(key), owned(value), lease))
    }

    /// Adds to the integer at `key`. See [`Client::add`].
    pub fn add(self, key: impl AsRef<[u8]>, delta: i64) -> Self {
        self.with(Mutation::add(owned(key), delta))
    }

    /// Lowers the integer at `key` to `number`. See [`Client::min`].
    pub fn min(self, key: impl AsRef<[u8]>, number: i64) -> Self {
        self.with(Update::Min(number).to_mutation(owned(key)))
    }

    /// Raises the integer at `key` to `number`. See [`Client::max`].
    pub fn max(self, key: impl AsRef<[u8]>, number: i64) -> Self {
        self.with(Update::Max(number).to_mutation(owned(key)))
    }

    /// Sets a new key at the end of `prefix`. See [`Client::append`].
    pub fn append(self, prefix: impl AsRef<[u8]>, value: impl AsRef<[u8]>) -> Self {
        self.with(Mutation::append(owned(prefix), owned(value)))
    }

    /// Fails the batch with [`ConditionFailed`](crate::ErrorKind::ConditionFailed) if `key` is present.
    ///
    /// ```no_run
    /// # async fn example(db: neap_client::Client) -> neap_client::Result<()> {
    /// # use neap_client::Batch;
    /// let created = db.write(Batch::new().if_absent("leader").put("leader", "a")).await?;
    /// db.write(Batch::new().if_version("leader", created).put("leader", "b")).await?;
    /// # Ok(()) }
    /// ```
    pub fn if_absent(self, key: impl AsRef<[u8]>) -> Self {
        self.if_version(key, Timestamp::ZERO)
    }

    /// Fails the batch with [`ConditionFailed`](crate::ErrorKind::ConditionFailed) unless `key` has
    /// this [version](crate::Entry::version).
    pub fn if_version(mut self, key: impl AsRef<[u8]>, version: Timestamp) -> Self {
        self.conditions.push(Condition { key: owned(key), version: version.get(), created: 0 });
        self
    }

    /// Fails the batch with [`ConditionFailed`](crate::ErrorKind::ConditionFailed) unless `key` is present, and has
    /// been since it was [created](crate::Entry::created) at this timestamp.
    pub fn if_created(mut self, key: impl AsRef<[u8]>, created: Timestamp) -> Self {
        self.conditions.push(Condition::created(owned(key), created));
        self
    }

    /// Fails the batch with [`ConditionFailed`](crate::ErrorKind::ConditionFailed) unless the lock is still held when
    /// it commits.
    pub fn if_held(self, lock: &Lock) -> Self {
        self.if_created(lock.key(), lock.fence())
    }

    /// Deletes `key`, present or not.
    pub fn delete(self, key: impl AsRef<[u8]>) -> Self {
        self.with(Mutation::delete(owned(key)))
    }

    /// Deletes the keys in `range`, which needs a start or an end.
    pub fn delete_range(self, range: impl Into<KeyRange>) -> Self {
        self.with(Mutation::delete_range(range.into()))
    }

    /// For the CLI.
    #[doc(hidden)]
    pub fn with(mut self, mutation: Mutation) -> Self {
        self.mutations.push(mutation);
        self
    }

    /// Commits under `id` in place of an id that the client makes, so that a program that records
    /// the id first can [resolve](Client::resolve) it after a crash. Make it from
    /// [`Client::cluster_time`] just before use. The id may have been sent before, so if no node can serve the
    /// call, the outcome is [unknown](crate::ErrorKind::OutcomeUnknown).
    pub fn request_id(mut self, id: RequestId) -> Self {
        self.request_id = Some(id);
        self
    }
}

impl Client {
    /// Commits `batch`, and returns its timestamp.
    pub async fn write(&self, batch: Batch) -> Result<Timestamp> {
        let Batch { mutations, conditions, request_id } = batch;
        self.commit(WriteRequest { mutations, conditions, ..Default::default() }, request_id).await
    }
}
