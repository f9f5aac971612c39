//! The replicated state machine: multi-version concurrency control over an [`Engine`].
//!
//! A commit never overwrites. It adds a *version* of each key it writes, marked with the commit's
//! timestamp; a delete adds a *tombstone*. A read at timestamp T, its *snapshot*, takes each key's
//! newest version at or below T, and so sees the same data however many commits follow:
//!
//! ```text
//! timestamp   1     2     3     4          read at 2:  a = x, b = y
//! key a       x           z                read at 3:  a = z, b = y
//! key b             y           deleted    read at 4:  a = z
//! ```
//!
//! A transaction reads at its snapshot and keeps its writes to itself. Its commit arrives here with
//! what it read, and is [validated](validate): if nothing it depends on has a newer version, it could
//! as well have run all at once, now. So there are no locks, and nothing is left behind by a
//! transaction that never commits.
//!
//! The *watermark* is the oldest snapshot still allowed. With it at 3 above, no read can see `x`, and
//! [collection](collect) removes it. `y` stays, though it is older than the watermark: a read at 3
//! needs it. With the watermark at 4, `y` and the tombstone both go.
//!
//! Invariants:
//! - [`Store::apply`] is deterministic. Its verdicts depend on the commands so far, never on a clock,
//!   a cache or how far collection has got.
//! - Versions are written once and later removed, never changed. That is what makes a consistent
//!   [export](transfer) possible on an engine without snapshots.
//! - Readers use only published timestamps, and a timestamp is published after its versions.
//!
//! Left to the layers above: ordering the commands, durability, and choosing the watermark.

mod apply;
mod changes;
mod collect;
mod effects;
mod events;
mod expiry;
mod history;
mod keys;
mod outcomes;
mod read;
mod restore;
mod staging;
#[cfg(test)]
mod tests;
mod tokens;
mod transfer;
mod validate;
mod version;

use std::{
    fmt, io,
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicU64, Ordering},
    },
    time::Duration,
};

use bytes::Bytes;
use neap_proto::Timestamp;
use parking_lot::{Mutex, RwLock};
use prost::Message;

use self::{
    changes::RecentChanges, collect::Collector, outcomes::Outcomes, read::NewestCache,
    staging::Staging,
};
pub(crate) use self::{
    events::Position,
    tokens::revoked,
    transfer::{Export, Import},
    version::Version,
};
use crate::{
    engine::Engine,
    pb::{Collected, Meta, Tokens},
};

pub(crate) struct Store {
    records: Staging,
    /// The state as of the last published apply. Its lock also orders updates of `newest`.
    meta: Mutex<Meta>,
    /// Copies from `meta`, for readers.
    applied: AtomicU64,
    watermark: AtomicU64,
    restoring: AtomicBool,
    newest: NewestCache,
    /// Changed only while `meta` is locked.
    tokens: RwLock<Arc<Tokens>>,
    recent: RwLock<RecentChanges>,
    /// Locked for the whole of an apply.
    outcomes: Mutex<Outcomes>,
    /// Locked for the whole of a collection step.
    collector: Mutex<Collector>,
    collected: Mutex<Collected>,
    /// Held shared by a cursor over versions, and exclusively while tombstones are removed. A cursor
    /// that saw the value under a tombstone and then missed the tombstone would revive the key.
    tombstones: RwLock<()>,
}

impl Store {
    pub fn open(engine: Arc<dyn Engine>) -> io::Result<Self> {
        let collected = decode(engine.get(keys::COLLECTED)?.unwrap_or_default())?;
        let tokens = RwLock::new(Arc::new(decode(engine.get(keys::TOKENS)?.unwrap_or_default())?));
        let records = Staging::open(engine)?;
        let meta = records.written();
        Ok(Self {
            records,
            applied: meta.applied.into(),
            watermark: meta.watermark.into(),
            restoring: (!meta.restoring.is_empty()).into(),
            newest: read::newest_cache(),
            tokens,
            recent: RwLock::new(RecentChanges::starting_after(meta.applied.into())),
            meta: Mutex::new(meta),
            outcomes: Mutex::default(),
            collector: Mutex::default(),
            collected: Mutex::new(collected),
            tombstones: RwLock::default(),
        })
    }

    /// The newest timestamp that can be read. No later commit gets it or an earlier one.
    pub fn applied(&self) -> Timestamp {
        self.applied.load(Ordering::SeqCst).into()
    }

    pub fn watermark(&self) -> Timestamp {
        self.watermark.load(Ordering::SeqCst).into()
    }

    /// What the last [`Store::apply`] was given as its position.
    pub fn position(&self) -> Bytes {
        self.meta.lock().position.clone()
    }

    /// The `history` setting; `None` until it is first set.
    pub fn history_setting(&self) -> Option<Duration> {
        Some(Duration::from_millis(self.meta.lock().history_ms)).filter(|set| !set.is_zero())
    }

    /// How many keys are present.
    pub fn keys(&self) -> u64 {
        self.meta.lock().keys
    }

    /// How many versions are stored, tombstones included.
    pub fn versions(&self) -> u64 {
        let removed = self.collected().versions;
        self.meta.lock().versions_written - removed
    }

    /// The size of the stored versions' keys and values.
    pub fn stored_bytes(&self) -> u64 {
        let removed = self.collected().bytes;
        self.meta.lock().bytes_written.saturating_sub(removed)
    }

    /// How far the stored bytes are below their peak. An engine's files may not shrink, but it can take
    /// about this much more without growing.
    pub fn reusable_bytes(&self) -> u64 {
        self.collected().peak_bytes.saturating_sub(self.stored_bytes())
    }

    /// What collection has removed so far.
    pub fn collected(&self) -> Collected {
        *self.collected.lock()
    }

    /// See [`Engine::reserve`].
    pub fn reserve(&self, bytes: u64) -> io::Result<()> {
        self.records.engine.reserve(bytes)
    }

    /// Makes everything applied so far survive a power loss.
    pub fn flush(&self) -> io::Result<()> {
        self.write_all().and_then(|()| self.records.engine.flush())
    }

    /// Gives the engine everything applied so far, which lets collection reach the watermark.
    pub fn write_all(&self) -> io::Result<()> {
        self.records.write_all()
    }

    /// Gives the engine a bounded part of what is due. Returns whether there may be more.
    pub fn write_some(&self) -> io::Result<bool> {
        self.records.write_some()
    }

    /// About how much has been applied that the engine has yet to be given.
    pub fn unwritten_bytes(&self) -> u64 {
        self.records.bytes() as u64
    }

    /// Whether a crash has left versions that only the rest of the log accounts for.
    pub fn has_unapplied_versions(&self) -> bool {
        self.records.is_ahead_of(self.applied())
    }
}

fn decode<M: Message + Default>(stored: impl bytes::Buf) -> io::Result<M> {
    M::decode(stored).map_err(damaged)
}

fn damaged(what: impl fmt::Display) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, format!("the stored state is damaged: {what}"))
}
