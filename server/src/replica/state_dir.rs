//! Builds and opens whole states, each in a [generation](crate::storage::generations): the current one, a
//! copy that is received or rewritten, and one that is migrated from format 1.

use std::{io, path::Path, sync::Arc, time::Duration};

use prost::Message;

use crate::{
    EngineKind,
    host::disk,
    mvcc::{self, Import, Store, format1},
    pb,
    storage::{
        engine::{Engine, format1::Table},
        generations::{Generation, Generations},
        io_path::At,
    },
    throttle::Throttle,
};

/// The cache of a copy that is being built beside the state in use.
const INCOMING_CACHE_BYTES: u64 = 24 << 20;
/// A migration needs this much free space for each byte of keys and values, and some to start with.
const MIGRATION_BYTES_PER_BYTE: u64 = 3;
const MIGRATION_BYTES: u64 = 8 << 20;
/// A copy leaves this much of the disk for the log and for its own last writes, or a 16th of a small disk.
const SPARE_BYTES: u64 = 128 << 20;

pub(super) struct StateDir {
    pub generations: Generations,
    pub kind: EngineKind,
    cache_bytes: u64,
}

/// A whole, durable copy of the state.
#[derive(Clone)]
pub(crate) struct State {
    pub store: Arc<Store>,
    generation: Arc<Generation>,
}

impl State {
    pub(super) fn new(store: Store, generation: Arc<Generation>) -> Self {
        Self { store: Arc::new(store), generation }
    }

    pub fn position(&self) -> io::Result<pb::Position> {
        Ok(pb::Position::decode(self.store.position())?)
    }
}

/// A copy of the state that is being received.
pub(super) struct Incoming {
    pub import: Import,
    pub generation: Arc<Generation>,
}

impl StateDir {
    pub fn open(path: &Path, kind: EngineKind, cache_bytes: u64) -> io::Result<Self> {
        Ok(Self { generations: Generations::open(path)?, kind, cache_bytes })
    }

    pub fn path(&self) -> &Path {
        self.generations.path()
    }

    /// Opens the current state. If there is none yet, or it is of format 1, the result is a new generation,
    /// and nothing is changed until the [switch](Self::switch) to it.
    pub fn load(&self) -> io::Result<State> {
        let Some(generation) = self.generations.current()? else {
            return self.receive(pb::Manifest::default())?.finish();
        };
        if !mvcc::holds_state(&generation.path)? {
            return self.migrate(&generation.path);
        }
        let store =
            Store::open(self.engine(&generation)?, &generation.path, self.store_cache_bytes())?;
        Ok(State::new(store, generation))
    }

    fn migrate(&self, from: &Path) -> io::Result<State> {
        let old = Table::open(self.kind, from).at(from)?;
        tracing::info!("migrating the state from format 1");
        let meta = format1::read_meta(&old).at(from)?;
        let needed = format1::stored_bytes(&old, &meta)?
            .saturating_mul(MIGRATION_BYTES_PER_BYTE)
            .saturating_add(MIGRATION_BYTES);
        let (free, _) = disk().free_and_total_bytes(self.path()).at(self.path())?;
        if free < needed {
            let (shown, needed, free) =
                (self.path().display(), needed.div_ceil(1 << 20), free >> 20);
            let message = format!(
                "migrating {shown} from format 1 needs {needed} MiB of free space, and there are {free}. Free \
                 some and start again; nothing has been changed"
            );
            return Err(io::Error::new(io::ErrorKind::StorageFull, message));
        }
        let (generation, notices) =
            (self.generations.add()?, Throttle::new(Duration::from_secs(2)));
        let progress = |done: u64, total: u64| {
            if notices.pass().is_some() {
                tracing::info!(
                    "migrating: {}% of {total} versions",
                    (100 * done / total.max(1)).min(99)
                );
            }
        };
        let to = (self.engine(&generation)?, &*generation.path);
        let store =
            format1::migrate(&old, meta, to, self.store_cache_bytes(), progress).at(self.path())?;
        tracing::info!(keys = store.keys(), "migrated the state");
        Ok(State::new(store, generation))
    }

    pub fn receive(&self, manifest: pb::Manifest) -> io::Result<Incoming> {
        let generation = self.generations.add()?;
        let engine = self.engine(&generation)?;
        let import = Import::new(engine, &generation.path, manifest, self.incoming_cache_bytes())?;
        Ok(Incoming { import, generation })
    }

    /// Begins a copy that shares the pages and the generation of `state`.
    pub fn succeed(&self, state: State, manifest: pb::Manifest) -> io::Result<Incoming> {
        let State { store, generation } = state;
        let import =
            Import::succeeding(store, &generation.path, manifest, self.incoming_cache_bytes())?;
        Ok(Incoming { import, generation })
    }

    /// Whether the disk can take this much more of a copy.
    pub fn has_room_for(&self, bytes: u64) -> io::Result<bool> {
        let (free, spare) = self.free_and_spare_bytes()?;
        Ok(free > spare + bytes)
    }

    /// Whether the disk could hold a state of this size, if it held no other.
    pub fn could_hold(&self, bytes: u64) -> io::Result<bool> {
        let (free, spare) = self.free_and_spare_bytes()?;
        Ok(free + disk().used_bytes(self.path()) > spare.saturating_add(bytes))
    }

    fn free_and_spare_bytes(&self) -> io::Result<(u64, u64)> {
        let (free, total) = disk().free_and_total_bytes(self.path()).at(self.path())?;
        Ok((free, SPARE_BYTES.min(total / 16)))
    }

    /// Makes `new` the state that a restart would open, and gives it the cache.
    pub fn switch(&self, new: &State) -> io::Result<()> {
        new.store.take_over()?;
        self.generations.switch(&new.generation)?;
        new.store.set_cache_bytes(self.store_cache_bytes());
        Ok(())
    }

    /// An engine's own cache only saves it system calls, and takes about twice what it is told.
    fn engine_cache_bytes(&self) -> u64 {
        (self.cache_bytes / 32).min(16 << 20)
    }

    fn store_cache_bytes(&self) -> u64 {
        self.cache_bytes - 2 * self.engine_cache_bytes()
    }

    pub fn incoming_cache_bytes(&self) -> u64 {
        INCOMING_CACHE_BYTES.min(self.store_cache_bytes())
    }

    fn engine(&self, generation: &Arc<Generation>) -> io::Result<Arc<dyn Engine>> {
        generation.engine(self.kind, self.engine_cache_bytes())
    }
}

impl Incoming {
    pub fn finish(self) -> io::Result<State> {
        Ok(State::new(self.import.finish()?, self.generation))
    }
}
