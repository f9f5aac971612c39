//! This node's copy of the replicated state: applies committed entries to it, and replaces it whole when it is too
//! far behind, damaged or wasteful.
//!
//! The state is not synced on apply. After a crash it is back at its last checkpoint, so the log must be kept from
//! there on. Nothing here knows how entries are ordered; that is [`crate::raft`]'s job.

mod copy;
mod read_ahead;
mod repair;
mod retention;
mod rewrite;
mod state_dir;

use std::{
    cmp::Ordering,
    io,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::SeqCst},
    },
    time::Duration,
};

use bytes::Bytes;
use parking_lot::{Mutex, RwLock};
use prost::Message;
use tokio::{sync::watch, task::JoinHandle};

use self::{
    copy::{Offers, Receiver},
    read_ahead::ReadAhead,
    retention::Retention,
    rewrite::Backlog,
    state_dir::StateDir,
};
pub(crate) use self::{repair::mark_damaged, state_dir::State};
use crate::{
    NodeId,
    host::{blocking, disk},
    ids::LogIndex,
    mvcc::{Export, Store},
    pb,
};

pub(crate) struct Replica {
    pub retention: Retention,
    dir: Arc<StateDir>,
    current: RwLock<State>,
    /// Locked while the state is being changed or replaced. It has a backlog during a rewrite.
    changing: Mutex<Option<Backlog>>,
    /// The position of the last checkpoint that the log may be trimmed to. It is locked before `changing`.
    built: Mutex<Bytes>,
    /// Published after the store shows everything up to it.
    position: watch::Sender<pb::Position>,
    /// The entry that a checkpoint must cover for the log to be trimmed enough.
    checkpoint_wanted: Mutex<LogIndex>,
    /// A copy of [`Store::is_dropped`].
    dropped: AtomicBool,
    /// See [`Replica::has_recovered`].
    recovered: AtomicBool,
    /// It has one more owner for each second state that a copy has put on the disk.
    copies: Arc<()>,
    offers: Offers,
    receiver: Arc<Receiver>,
    read_ahead: ReadAhead,
}

/// Raft's order: the entry of the later leader is the later one.
impl PartialOrd for pb::LogId {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        (self.term, self.leader, self.index).partial_cmp(&(other.term, other.leader, other.index))
    }
}

impl pb::Position {
    pub(crate) fn index(&self) -> Option<LogIndex> {
        self.applied.map(|id| id.index.into())
    }
}

/// Reading.
impl Replica {
    /// The store as of now. After a copy is installed, it goes on showing the state before.
    pub fn store(&self) -> Arc<Store> {
        self.current.read().store.clone()
    }

    pub fn position(&self) -> pb::Position {
        self.position.borrow().clone()
    }

    pub fn applied_index(&self) -> Option<LogIndex> {
        self.position.borrow().index()
    }

    pub fn has_applied_term(&self, term: u64) -> bool {
        self.position.borrow().applied.is_some_and(|id| id.term >= term)
    }

    /// Whether `id` was a member and has been removed.
    pub fn is_retired(&self, id: NodeId) -> bool {
        self.position.borrow().retired.contains(&id.get())
    }

    /// Waits until `done` holds, trying it now and after each apply.
    pub async fn wait_until(&self, done: impl Fn(&Self) -> bool) {
        let mut applies = self.position.subscribe();
        while !done(self) {
            applies.changed().await.expect("the sender is part of `self`");
        }
    }

    pub fn is_dropped(&self) -> bool {
        self.dropped.load(SeqCst)
    }

    /// Whether the state is known to be no older than any that this node has served before. After a crash it is
    /// back at its last checkpoint, and only the leader can tell how much of the log was committed.
    pub fn has_recovered(&self) -> bool {
        self.recovered.load(SeqCst)
    }

    /// Says that the state has every entry that was committed when the node started.
    pub fn note_recovered(&self) {
        if !self.has_recovered() {
            self.recovered.store(true, SeqCst);
        }
    }

    /// Whether a second state is on the disk: a copy that is arriving, or the one that a copy has replaced.
    pub fn is_taking_copy(&self) -> bool {
        Arc::strong_count(&self.copies) > 1
    }

    /// The disk space that the state's files take.
    pub async fn disk_bytes(&self) -> u64 {
        let dir = self.dir.clone();
        blocking(move || disk().used_bytes(dir.path())).await
    }
}

/// Applying and checkpointing.
impl Replica {
    /// Applies the next entries, which lead to `position`, and returns the outcomes of each.
    pub async fn apply(
        self: &Arc<Self>,
        batches: Vec<pb::Batch>,
        position: pb::Position,
    ) -> io::Result<Vec<Vec<pb::Outcome>>> {
        let encoded = Bytes::from(position.encode_to_vec());
        let was_read_ahead = self.await_read_ahead(position.index()).await;
        // Waking another thread takes longer than applying a small write.
        if let Some(mut backlog) = self.changing.try_lock()
            && let Some(outcomes) = self.store().apply_if_quick(&batches, &encoded)?
        {
            backlog.take_if(|backlog| !backlog.push(batches, encoded));
            self.position.send_replace(position);
            return Ok(outcomes);
        }
        let (this, store) = (self.clone(), self.store());
        let _watched = store.applying.watch();
        if !was_read_ahead {
            self.read_now(&batches).await;
        }
        blocking(move || {
            let mut backlog = this.changing.lock();
            let outcomes = this.store().apply(&batches, &encoded)?;
            backlog.take_if(|backlog| !backlog.push(batches, encoded));
            this.position.send_replace(position);
            Ok(outcomes)
        })
        .await
    }

    pub fn checkpoint_index(&self) -> Option<LogIndex> {
        pb::Position::decode(self.store().checkpoint_position()).ok()?.index()
    }

    /// Asks for a checkpoint that covers the entry at `index`.
    pub fn want_checkpoint(&self, index: LogIndex) {
        *self.checkpoint_wanted.lock() = index;
    }

    /// Whether the log has grown too long for lack of a newer checkpoint.
    pub fn needs_checkpoint(&self) -> bool {
        self.checkpoint_index().unwrap_or_default() < *self.checkpoint_wanted.lock()
    }

    /// Returns a checkpoint that the log may be trimmed to, writing one if there is none since the last call.
    pub fn next_checkpoint(&self) -> io::Result<Export> {
        let mut built = self.built.lock();
        let store = self.store();
        if store.checkpoint_position() == *built {
            store.checkpoint()?;
        }
        *built = store.checkpoint_position();
        Ok(store.export())
    }
}

/// Replacing the state.
impl Replica {
    fn new(dir: Arc<StateDir>, state: State) -> io::Result<Arc<Self>> {
        Ok(Arc::new(Self {
            retention: Retention::default(),
            offers: Offers::default(),
            receiver: Receiver::new(dir.clone()),
            read_ahead: ReadAhead::default(),
            dir,
            position: watch::Sender::new(state.position()?),
            dropped: state.store.is_dropped().into(),
            recovered: false.into(),
            copies: Arc::default(),
            current: RwLock::new(state),
            changing: Mutex::default(),
            built: Mutex::default(),
            checkpoint_wanted: Mutex::default(),
        }))
    }

    #[cfg(test)]
    pub fn for_tests(path: &std::path::Path) -> Arc<Self> {
        crate::storage::generations::Generations::create(path).unwrap();
        let dir = StateDir::open(path, crate::EngineKind::Sled, 16 << 20).unwrap();
        let state = dir.load().unwrap();
        dir.switch(&state).unwrap();
        Self::new(Arc::new(dir), state).unwrap()
    }

    /// Counts as taking a copy until the result is dropped.
    pub fn take_copy(&self) -> Arc<()> {
        self.copies.clone()
    }

    /// The state in use, unless it has nothing that a copy could share.
    fn state_to_build_on(&self) -> Option<State> {
        let has_data = self.applied_index().is_some() && !self.is_dropped();
        has_data.then(|| self.current.read().clone())
    }

    /// Gives the state's disk space up for a copy that ends at `copy_end`. The log and the vote stay, so the node
    /// forgets no promise. Returns the task that removes the files, or `None` if there is nothing to gain: Raft
    /// installs no copy that is no newer.
    fn drop_state_for(&self, copy_end: Option<pb::LogId>) -> io::Result<Option<JoinHandle<()>>> {
        let (_built, mut backlog) = (self.built.lock(), self.changing.lock());
        if self.is_dropped() || copy_end <= self.position.borrow().applied {
            return Ok(None);
        }
        *backlog = None;
        let (manifest, records) = self.store().without_data();
        let mut incoming = self.dir.receive(manifest)?;
        incoming.import.add(records)?;
        let state = incoming.finish()?;
        self.dir.switch(&state)?;
        self.put_in_use(state, Some(self.take_copy())).map(Some)
    }

    pub fn install(&self, state: State) -> io::Result<()> {
        let (_built, mut backlog) = (self.built.lock(), self.changing.lock());
        *backlog = None;
        self.dir.switch(&state)?;
        self.put_in_use(state, Some(self.take_copy())).map(drop)
    }

    /// Builds a state from `export`, beside the one in use.
    pub fn copy(&self, mut export: Export, mut max_bytes: u64) -> io::Result<State> {
        let mut incoming = self.dir.receive(export.manifest())?;
        while let Some(records) = export.next_chunk()? {
            let left = max_bytes.checked_sub(records.encoded_len() as u64);
            max_bytes = left.ok_or(io::ErrorKind::StorageFull)?;
            incoming.import.add(records)?;
        }
        incoming.finish()
    }

    /// The caller has locked `changing`, and has made `new` the current generation. The task that is returned
    /// removes the old one, and keeps `taking_copy` until it has.
    fn put_in_use(&self, new: State, taking_copy: Option<Arc<()>>) -> io::Result<JoinHandle<()>> {
        let position = new.position()?;
        self.dropped.store(new.store.is_dropped(), SeqCst);
        let old = std::mem::replace(&mut *self.current.write(), new);
        self.position.send_replace(position);
        let cache_bytes = self.dir.incoming_cache_bytes();
        // Removing its files can take seconds, which must not fall to whichever reader is the last.
        Ok(tokio::spawn(async move {
            let store = old.store.clone();
            blocking(move || store.set_cache_bytes(cache_bytes)).await;
            while Arc::strong_count(&old.store) > 1 {
                tokio::time::sleep(Duration::from_millis(20)).await;
            }
            blocking(|| drop((old, taking_copy))).await;
        }))
    }
}
