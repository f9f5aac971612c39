//! The replicated state machine: multi-version concurrency control (MVCC).
//!
//! A commit adds a *version* of each key it writes, marked with the commit's timestamp; a delete adds a
//! *tombstone*. A read at timestamp T, its *snapshot*, takes each key's newest version at or below T, and
//! so sees the same data however many commits follow:
//!
//! ```text
//! timestamp   1     2     3     4          read at 2:  a = x, b = y
//! key a       x           z                read at 3:  a = z, b = y
//! key b             y           deleted    read at 4:  a = z
//! ```
//!
//! Only a key's newest version is stored under the key. The one that it replaced goes to the *history*,
//! an undo log in timestamp order, and the new version links to it:
//!
//! ```text
//! live table       a = z @3 ---------------------.
//! deleted table    b @4 -------------------------|------------------.
//!                                                v                  v
//! history          1: a was absent   2: b was absent   3: a was x @1   4: b was y @2
//! ```
//!
//! So a read of the present meets nothing but live keys, and a read of the past follows links.
//!
//! For etcd's API, a commit that changes a key also gets the next [revision](revisions). Nothing else depends on that.
//!
//! Transactions are optimistic. One reads at its snapshot and keeps its writes to itself. Its commit
//! arrives here with what it read, and is [validated](validate): if nothing it depends on has a newer
//! version, it could as well have run all at once, now. There are no locks, and nothing is left behind by
//! a transaction that never commits.
//!
//! The *watermark* is the oldest snapshot still allowed. With it at 3 above, no read follows a link to the
//! first three changes, and [garbage collection](collect) cuts them off the front of the history.
//!
//! Invariants:
//! - [`Store::apply`] is deterministic. Its verdicts depend on the commands so far, never on a clock, the
//!   cache or how far collection has got.
//! - No command stops a replica. One that is [malformed](well_formed) fails, on all of them alike.
//! - A reader has a [`State`] that nothing changes, and nothing that a `State` refers to is removed.
//! - What is on disk is always one whole [checkpoint](checkpoint). The log replays what came after it.
//!
//! Left to the layers above: ordering the commands, durability between checkpoints, choosing the watermark,
//! and calling the background steps.

mod apply;
mod branches;
mod changes;
mod checkpoint;
mod collect;
mod copy;
mod count;
mod dropped;
mod effects;
mod events;
mod expiry;
mod feeds;
pub(crate) mod format1;
mod garbage;
mod history;
mod idempotency;
mod leases;
mod open;
mod outcomes;
mod quick;
mod range_deletes;
mod read;
mod replay;
mod restore;
mod revisions;
mod state;
#[cfg(test)]
mod tests;
mod tokens;
mod validate;
mod version;
mod walk;
mod well_formed;
mod writer;

use std::{
    collections::VecDeque,
    io,
    sync::{
        Arc, OnceLock,
        atomic::{AtomicU64, Ordering::SeqCst},
    },
    time::Duration,
};

use bytes::Bytes;
use neap_proto::Timestamp;
use parking_lot::{Mutex, RwLock};

pub(crate) use self::{
    changes::Place,
    copy::{Export, Import, Pull},
    events::ChangeKind,
    leases::{Lease, lease_ended},
    open::holds_state,
    read::RevisionFilter,
    replay::importing,
    restore::unfinished as unfinished_restore,
    revisions::derived,
    tokens::revoked,
    version::Version,
    well_formed::LATEST_TIMESTAMP,
};
use self::{
    checkpoint::Checkpoints,
    copy::Lineage,
    state::{Files, State},
    walk::Walk,
    writer::Writer,
};
use crate::{
    pb::{Collected, Digest},
    storage::damage::is_damage,
    watchdog::Watchdog,
};

/// The switch to this protocol starts the digest and the counting of each key's writes, and allows leases.
/// No node speaks protocol 1, but an old directory's log can hold entries from before the switch.
const PROTOCOL_2: u32 = 2;
/// The switch to this protocol starts the counting of [revisions], and allows [feeds], appends, min and max.
pub(crate) const PROTOCOL_3: u32 = 3;

pub(crate) struct Store {
    files: Arc<Files>,
    writer: Mutex<Writer>,
    /// The writer's state as of its last whole step.
    published: RwLock<Arc<State>>,
    /// A copy from `published`.
    applied: AtomicU64,
    checkpoints: Checkpoints,
    lineage: Lineage,
    scrub: Mutex<Walk>,
    /// The digest at each recent tick, oldest first.
    digests: Mutex<VecDeque<Digest>>,
    /// Set once a change has failed half way, or damage has been found. Nothing is served after that.
    failure: OnceLock<String>,
    damage: OnceLock<String>,
    pub applying: Watchdog,
    pub checkpointing: Watchdog,
}

/// About how large a copy is, of a state with these counts.
pub(crate) fn copy_bytes(
    meta: &crate::pb::Meta,
    collected: &crate::pb::Collected,
    outcome_bytes: u64,
) -> u64 {
    /// What a version takes beyond its key and value.
    const VERSION_BYTES: u64 = 32;
    let versions = meta.versions_written.saturating_sub(collected.versions);
    let stored = meta.bytes_written.saturating_sub(collected.bytes);
    stored.saturating_add(versions.saturating_mul(VERSION_BYTES)).saturating_add(outcome_bytes)
}

impl Store {
    fn state(&self) -> Arc<State> {
        self.published.read().clone()
    }

    /// Runs `change` on the writer, and shows readers the result. Until then they see the state before.
    fn write<T>(&self, change: impl FnOnce(&mut Writer) -> io::Result<T>) -> io::Result<T> {
        let mut writer = self.writer.lock();
        self.check_sound()?;
        let result = change(&mut writer).inspect_err(|error| self.fail(error))?;
        let before = self.publish(&writer, &mut self.published.write());
        // Freeing the pages that only it holds can take a while.
        drop((writer, before));
        Ok(result)
    }

    fn publish(&self, writer: &Writer, published: &mut Arc<State>) -> Arc<State> {
        self.applied.store(writer.state.meta.applied, SeqCst);
        std::mem::replace(published, Arc::new(writer.to_state()))
    }

    fn fail(&self, error: &io::Error) {
        self.note_damage(error);
        self.failure.get_or_init(|| error.to_string());
    }

    fn note_damage(&self, error: &io::Error) {
        if is_damage(error) {
            self.condemn(&error.to_string());
        }
    }

    /// Stops serving for good, because the state cannot be trusted.
    pub fn condemn(&self, why: &str) {
        self.damage.get_or_init(|| why.into());
        self.failure.get_or_init(|| why.into());
    }

    /// Why the state cannot be trusted, once that has been found.
    pub fn damage(&self) -> Option<&str> {
        self.damage.get().map(String::as_str)
    }

    fn check_sound(&self) -> io::Result<()> {
        self.failure.get().map_or(Ok(()), |why| Err(io::Error::other(why.clone())))
    }

    /// The newest timestamp that can be read. No later commit gets it or an earlier one.
    pub fn applied(&self) -> Timestamp {
        self.applied.load(SeqCst).into()
    }

    pub fn watermark(&self) -> Timestamp {
        self.published.read().meta.watermark.into()
    }

    /// What the last [`Store::apply`] was given as its position.
    pub fn position(&self) -> Bytes {
        self.published.read().meta.position.clone()
    }

    /// The peer protocol that the cluster has switched to.
    pub fn protocol(&self) -> u32 {
        self.published.read().meta.protocol.max(1)
    }

    /// The digest at each of the last `count` ticks that this process has applied, newest first.
    pub fn digests(&self, count: usize) -> Vec<Digest> {
        self.digests.lock().iter().rev().take(count).copied().collect()
    }

    /// The `history` setting; `None` until it is first set.
    pub fn history_setting(&self) -> Option<Duration> {
        let set = self.published.read().meta.history_ms;
        (set != 0).then(|| Duration::from_millis(set))
    }

    /// How many keys are present.
    pub fn keys(&self) -> u64 {
        self.published.read().meta.keys
    }

    /// How many versions are stored, tombstones included.
    pub fn versions(&self) -> u64 {
        let state = self.published.read();
        state.meta.versions_written - state.collected.versions
    }

    /// The size of the stored versions' keys and values.
    pub fn stored_bytes(&self) -> u64 {
        self.published.read().stored_bytes()
    }

    /// About how large a copy of the state would be.
    pub fn copy_bytes(&self) -> u64 {
        let state = self.published.read();
        copy_bytes(&state.meta, &state.collected, state.outcomes.end - state.outcomes.start)
    }

    /// How far the stored bytes are below their peak. An engine's files may not shrink, but it can take
    /// about this much more without growing.
    pub fn reusable_bytes(&self) -> u64 {
        let state = self.published.read();
        state.collected.peak_bytes.saturating_sub(state.stored_bytes())
    }

    /// What collection has removed so far.
    pub fn collected(&self) -> Collected {
        self.published.read().collected
    }

    /// The memory that cached and dirty pages and cached values take.
    pub fn cached_bytes(&self) -> u64 {
        self.files.pager.cached_bytes() + self.published.read().held_bytes
    }

    /// How many reads of stored pages and values the cache has answered, and how many it has not.
    pub fn cache_hits_and_misses(&self) -> (u64, u64) {
        self.files.pager.hits_and_misses()
    }

    /// Sets how much memory the cache may take.
    pub fn set_cache_bytes(&self, bytes: u64) {
        self.writer.lock().set_cache_bytes(bytes);
    }

    /// See [`Engine::power_loss_risk`](crate::storage::engine::Engine::power_loss_risk).
    pub fn power_loss_risk(&self) -> Option<String> {
        self.files.pager.engine().power_loss_risk()
    }

    /// Sets disk space aside for the next `bytes` of writes, in case something else fills the disk.
    pub fn reserve(&self, bytes: u64) -> io::Result<()> {
        self.files.history.reserve(bytes / 8)?;
        self.files.outcomes.reserve(bytes / 32)?;
        self.files.pager.engine().reserve(bytes - bytes / 8 - bytes / 32)
    }
}
