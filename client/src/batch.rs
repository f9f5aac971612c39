//! Writes that commit together, with no reads to validate.

use neap_proto::{KeyRange, RequestId, Result, Timestamp, v1::Mutation};

use crate::{Client, read::owned};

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
    request_id: Option<RequestId>,
}

impl Batch {
    /// A batch with no writes.
    pub fn new() -> Self {
        Self::default()
    }

    /// Sets `key`.
    pub fn put(mut self, key: impl AsRef<[u8]>, value: impl AsRef<[u8]>) -> Self {
        self.mutations.push(Mutation::put(owned(key), owned(value)));
        self
    }

    /// Deletes `key`, present or not.
    pub fn delete(mut self, key: impl AsRef<[u8]>) -> Self {
        self.mutations.push(Mutation::delete(owned(key)));
        self
    }

    /// Deletes the keys in `range`, which needs a start or an end.
    pub fn delete_range(mut self, range: impl Into<KeyRange>) -> Self {
        self.mutations.push(Mutation::delete_range(range.into()));
        self
    }

    /// Commits under `id` in place of an id that the client makes, so that a program that records
    /// the id first can [resolve](Client::resolve) it after a crash. Make it from
    /// [`Client::cluster_time`] just before use.
    pub fn request_id(mut self, id: RequestId) -> Self {
        self.request_id = Some(id);
        self
    }
}

impl Client {
    /// Commits `batch`, and returns its timestamp.
    pub async fn write(&self, batch: Batch) -> Result<Timestamp> {
        self.commit(batch.mutations, None, batch.request_id).await
    }
}
