//! Has one client's transactions take turns at a key that they keep losing on.
//!
//! With pauses alone, a winner starts its next transaction at once while the losers wait ever longer, and
//! can keep them out for good. A turn only paces retries: the cluster validates each commit all the same.

use std::{collections::HashMap, sync::Arc, time::Duration};

use bytes::Bytes;
use parking_lot::Mutex;
use tokio::sync::OwnedMutexGuard;

/// The transaction whose turn it is may be slow, or may itself be waiting for this one.
const WAIT_MAX: Duration = Duration::from_secs(2);

type Queue = Arc<tokio::sync::Mutex<()>>;

/// The keys at which some transaction has or awaits a turn, and how many do.
#[derive(Default)]
pub(crate) struct Turns(Mutex<HashMap<Bytes, (Queue, u32)>>);

/// Ends when dropped.
pub(crate) struct Turn<'a> {
    turns: &'a Turns,
    pub key: Bytes,
    _held: Option<OwnedMutexGuard<()>>,
}

impl Turns {
    pub async fn wait(&self, key: Bytes) -> Turn<'_> {
        let queue = {
            let mut keys = self.0.lock();
            let (queue, members) = keys.entry(key.clone()).or_default();
            *members += 1;
            queue.clone()
        };
        let mut turn = Turn { turns: self, key, _held: None };
        turn._held = tokio::time::timeout(WAIT_MAX, queue.lock_owned()).await.ok();
        turn
    }

    /// A key among `keys` at which others are taking turns.
    pub fn contended<'a>(&self, mut keys: impl Iterator<Item = &'a Bytes>) -> Option<Bytes> {
        let contended = self.0.lock();
        if contended.is_empty() {
            None
        } else {
            keys.find(|key| contended.contains_key(*key)).cloned()
        }
    }
}

impl Turn<'_> {
    /// How many have or await this turn.
    pub fn members(&self) -> u32 {
        self.turns.0.lock()[&self.key].1
    }
}

impl Drop for Turn<'_> {
    fn drop(&mut self) {
        let mut keys = self.turns.0.lock();
        let (_, members) = keys.get_mut(&self.key).expect("a key stays while it has members");
        *members -= 1;
        if *members == 0 {
            keys.remove(&self.key);
        }
    }
}
