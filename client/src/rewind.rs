//! Puts keys back as they were, in one transaction.

use std::cmp::Ordering;

use futures::TryStreamExt;
use neap_proto::{KeyRange, Result, Timestamp, v1::Mutation};

use crate::{Client, Entry, Event, Transaction};

/// The changes that would put a range back as it was. Nothing is written until [`Rewind::commit`].
///
/// ```no_run
/// # async fn example(db: neap_client::Client, then: neap_client::Timestamp) -> neap_client::Result<()> {
/// let rewind = db.plan_rewind(neap_client::KeyRange::prefix("prices/"), then).await?;
/// println!("{} keys differ", rewind.changes().len());
/// rewind.commit().await?;
/// # Ok(()) }
/// ```
#[derive(Debug)]
#[must_use = "a rewind writes nothing until it is committed"]
pub struct Rewind {
    transaction: Transaction,
    changes: Vec<Event>,
}

impl Client {
    /// Compares `range` now with `range` at `to`. It fails with [`Limit`](crate::ErrorKind::Limit) if the
    /// difference is more than one transaction may write. A key gets back the time it was to expire at.
    /// One that has a lease, or had one then, is left as it is.
    pub async fn plan_rewind(&self, range: impl Into<KeyRange>, to: Timestamp) -> Result<Rewind> {
        let range = range.into();
        let mut then = self.snapshot_at(to).await?.scan(range.clone());
        let transaction = self.begin().await?;
        // Each write is behind the scan, so the scan never shows one.
        let mut now = transaction.scan(range);
        let (mut was, mut is) = (then.try_next().await?, now.try_next().await?);
        let mut changes = Vec::new();
        loop {
            let order = match (&was, &is) {
                (Some(was), Some(is)) => was.key.cmp(&is.key),
                (Some(_), None) => Ordering::Less,
                (None, Some(_)) => Ordering::Greater,
                (None, None) => return Ok(Rewind { transaction, changes }),
            };
            let (mut old, mut new) = (None, None);
            if order.is_le() {
                old = std::mem::replace(&mut was, then.try_next().await?);
            }
            if order.is_ge() {
                new = std::mem::replace(&mut is, now.try_next().await?);
            }
            let Some(change) = difference(old, new) else { continue };
            let (key, expires_at) =
                (change.key.clone(), change.expires_at.map_or(0, Timestamp::get));
            transaction.write(match change.value.clone() {
                Some(value) => Mutation::put_until(key, value, expires_at),
                None => Mutation::delete(key),
            })?;
            changes.push(change);
        }
    }
}

/// Copies what it keeps, so as not to keep the whole page that it came in.
fn difference(old: Option<Entry>, new: Option<Entry>) -> Option<Event> {
    use crate::read::owned;
    // Else it would bring a lock back for good, or take one from its holder.
    if old.iter().chain(&new).any(|entry| entry.lease.is_some()) {
        return None;
    }
    let (key, value, expires_at) = match (old, new) {
        (Some(old), Some(new)) if (&old.value, old.expires_at) == (&new.value, new.expires_at) => {
            return None;
        }
        (Some(old), _) => {
            (old.key, Some(owned(old.value)), old.expires_at.map_or(0, Timestamp::get))
        }
        (None, new) => (new?.key, None, 0),
    };
    Some(Event::from_wire(neap_proto::v1::Event {
        key: owned(key),
        value,
        expires_at,
        ..Default::default()
    }))
}

impl Rewind {
    /// What the commit would do, in key order.
    pub fn changes(&self) -> &[Event] {
        &self.changes
    }

    /// Commits, and returns the timestamp. It conflicts with any write to the range since the plan.
    pub async fn commit(self) -> Result<Timestamp> {
        self.transaction.commit().await
    }
}
