//! Where the state machine's files live.
//!
//! Each *generation* is a numbered directory with one whole state in it, and the file `current` names the
//! one in use. A copy that is received, rewritten or migrated is built as a new generation, and takes effect
//! when that file is replaced. So a crash leaves either the whole old state or the whole new one.

use std::{
    fs, io,
    path::{Path, PathBuf},
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicU64, Ordering::SeqCst},
    },
    time::Duration,
};

use bytes::Bytes;
use parking_lot::Mutex;

use crate::{
    EngineKind,
    damage::damaged,
    durable,
    engine::{Engine, format1::Table},
    io_path::At,
    mvcc::{self, Import, Store, format1},
    pb,
    throttle::Throttle,
};

const CURRENT_FILE: &str = "current";
/// What `current` holds until there is a first generation.
const NONE: u64 = 0;
/// The cache of a copy that is being built beside the state in use.
const INCOMING_CACHE_BYTES: u64 = 24 << 20;
/// A migration needs this much free space for each byte of keys and values, and some to start with.
const MIGRATION_BYTES_PER_BYTE: u64 = 3;
const MIGRATION_BYTES: u64 = 8 << 20;
/// A copy leaves this much of the disk for the log and for its own last writes, or a 16th of a small disk.
const SPARE_BYTES: u64 = 128 << 20;

pub(crate) struct StateDir {
    path: PathBuf,
    kind: EngineKind,
    cache_bytes: u64,
    next_number: AtomicU64,
    /// `None` if `current` names none.
    current: Mutex<Option<Arc<Generation>>>,
}

/// A directory that, unless it is the current one, is removed when its last user goes.
struct Generation {
    path: PathBuf,
    number: u64,
    keep: AtomicBool,
}

impl Drop for Generation {
    fn drop(&mut self) {
        if !self.keep.load(SeqCst) {
            // What this misses is removed at the next start.
            fs::remove_dir_all(&self.path).ok();
        }
    }
}

/// A whole, durable copy of the state.
#[derive(Clone)]
pub(super) struct State {
    pub store: Arc<Store>,
    generation: Arc<Generation>,
}

/// A copy of the state that is being received.
pub(super) struct Incoming {
    form: Form,
    generation: Arc<Generation>,
}

/// What a copy begins with.
#[derive(Clone)]
pub(super) enum Source {
    Manifest(pb::Manifest),
    Format1(pb::Meta),
}

enum Form {
    Current(Box<Import>),
    /// Its records come in no useful order, so they are gathered first, and then migrated.
    Format1(Table, Box<pb::Meta>),
}

impl StateDir {
    /// Sets `path` up for a state, unless that has been done.
    pub fn create(path: &Path) -> io::Result<()> {
        if path.join(CURRENT_FILE).exists() {
            return Ok(());
        }
        durable::create_dir(path)?;
        durable::write(&path.join(CURRENT_FILE), format!("{NONE}\n").as_bytes())
    }

    /// Finds the current generation, and removes any other that a crash left.
    pub(super) fn open(path: &Path, kind: EngineKind, cache_bytes: u64) -> io::Result<Self> {
        let number = |name: &[u8]| str::from_utf8(name).ok()?.trim().parse::<u64>().ok();
        let named = match fs::read(path.join(CURRENT_FILE)).at(&path.join(CURRENT_FILE)) {
            Err(error) if error.kind() != io::ErrorKind::NotFound => return Err(error),
            read => read.ok().and_then(|text| number(&text)),
        };
        let mut numbers = Vec::new();
        for entry in fs::read_dir(path).at(path)? {
            numbers.extend(number(entry.at(path)?.file_name().as_encoded_bytes()));
        }
        let generation = |number: u64| {
            Arc::new(Generation { path: path.join(number.to_string()), number, keep: true.into() })
        };
        let current = named.filter(|named| *named == NONE || numbers.contains(named));
        for &other in
            numbers.iter().filter(|&&other| current.is_some_and(|current| other != current))
        {
            let other = &generation(other).path;
            fs::remove_dir_all(other).at(other)?;
        }
        let next_number = (numbers.into_iter().max().unwrap_or(NONE) + 1).into();
        Ok(Self {
            path: path.into(),
            kind,
            cache_bytes,
            next_number,
            current: Mutex::new(current.map(generation)),
        })
    }

    pub(super) fn path(&self) -> &Path {
        &self.path
    }

    /// Opens the current state. If there is none yet, or it is of format 1, the result is a new generation,
    /// and nothing is changed until the [switch](Self::switch) to it.
    pub(super) fn load(&self) -> io::Result<State> {
        let unnamed =
            || damaged(format_args!("{} names no state", self.path.join(CURRENT_FILE).display()));
        let generation = self.current.lock().clone().ok_or_else(unnamed)?;
        if generation.number == NONE {
            return self.receive(Source::Manifest(pb::Manifest::default()))?.finish(self);
        }
        if !mvcc::holds_state(&generation.path) {
            return self.migrate(&generation.path);
        }
        let store =
            Store::open(self.engine(&generation)?, &generation.path, self.store_cache_bytes())?;
        Ok(State { store: Arc::new(store), generation })
    }

    fn migrate(&self, from: &Path) -> io::Result<State> {
        let old = Table::open(self.kind, from).at(from)?;
        tracing::info!("migrating the state from format 1 to format 2");
        let state =
            self.build_from(&old, format1::read_meta(&old).at(from)?, self.store_cache_bytes())?;
        tracing::info!(keys = state.store.keys(), "migrated the state");
        Ok(state)
    }

    fn build_from(&self, old: &Table, meta: pb::Meta, cache_bytes: u64) -> io::Result<State> {
        let needed = format1::stored_bytes(old, &meta)?
            .saturating_mul(MIGRATION_BYTES_PER_BYTE)
            .saturating_add(MIGRATION_BYTES);
        let (free, _) = durable::free_and_total_bytes(&self.path)?;
        if free < needed {
            let (shown, needed, free) = (self.path.display(), needed.div_ceil(1 << 20), free >> 20);
            let message = format!(
                "migrating {shown} to format 2 needs {needed} MiB of free space, and there are {free}. Free \
                 some and start again; until then the last release still runs on it"
            );
            return Err(io::Error::new(io::ErrorKind::StorageFull, message));
        }
        let (generation, notices) = (self.new_generation()?, Throttle::new(Duration::from_secs(2)));
        let progress = |done: u64, total: u64| {
            if notices.pass().is_some() {
                tracing::info!(
                    "migrating: {}% of {total} versions",
                    (100 * done / total.max(1)).min(99)
                );
            }
        };
        let to = (self.engine(&generation)?, &*generation.path);
        let store = format1::migrate(old, meta, to, cache_bytes, progress).at(&self.path)?;
        Ok(State { store: Arc::new(store), generation })
    }

    pub(super) fn receive(&self, source: Source) -> io::Result<Incoming> {
        let generation = self.new_generation()?;
        let form = match source {
            Source::Format1(meta) => Form::Format1(
                Table::open(EngineKind::Fjall, &generation.path).at(&generation.path)?,
                meta.into(),
            ),
            Source::Manifest(manifest) => {
                let (engine, cache_bytes) =
                    (self.engine(&generation)?, self.incoming_cache_bytes());
                Form::Current(Import::new(engine, &generation.path, manifest, cache_bytes)?.into())
            }
        };
        Ok(Incoming { form, generation })
    }

    /// Whether the disk can take more of a copy.
    pub(super) fn has_room_for(&self, incoming: &Incoming) -> io::Result<bool> {
        let unwritten = match &incoming.form {
            Form::Current(import) => import.unwritten_bytes(),
            Form::Format1(..) => 0,
        };
        let (free, spare) = self.free_and_spare_bytes()?;
        Ok(free > spare + unwritten)
    }

    /// Whether the disk could hold a state of this size, if it held no other.
    pub(super) fn could_hold(&self, bytes: u64) -> io::Result<bool> {
        let (free, spare) = self.free_and_spare_bytes()?;
        Ok(free + crate::data_dir::disk_bytes(&self.path) > spare + bytes)
    }

    fn free_and_spare_bytes(&self) -> io::Result<(u64, u64)> {
        let (free, total) = durable::free_and_total_bytes(&self.path)?;
        Ok((free, SPARE_BYTES.min(total / 16)))
    }

    /// Removes the current generation, which is damaged and not open. Returns false if there is none.
    pub(super) fn remove_current(&self) -> io::Result<bool> {
        let Some(generation) = self.current.lock().take() else { return Ok(false) };
        // Named no more, it is not taken for a state if a crash leaves a part of it.
        durable::write(&self.path.join(CURRENT_FILE), b"")?;
        generation.keep.store(false, SeqCst);
        Ok(true)
    }

    /// Makes `new` the current generation, and gives it the cache.
    pub(super) fn switch(&self, new: &State) -> io::Result<()> {
        let (mut current, generation) = (self.current.lock(), &new.generation);
        if current.as_ref().is_none_or(|current| current.number != generation.number) {
            durable::sync_tree(&generation.path)?;
            // If the write fails, either may be the one that it names.
            generation.keep.store(true, SeqCst);
            durable::write(
                &self.path.join(CURRENT_FILE),
                format!("{}\n", generation.number).as_bytes(),
            )?;
            current.replace(generation.clone()).inspect(|old| old.keep.store(false, SeqCst));
        }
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

    pub(super) fn incoming_cache_bytes(&self) -> u64 {
        INCOMING_CACHE_BYTES.min(self.store_cache_bytes())
    }

    fn new_generation(&self) -> io::Result<Arc<Generation>> {
        let number = self.next_number.fetch_add(1, SeqCst);
        let generation =
            Generation { path: self.path.join(number.to_string()), number, keep: false.into() };
        durable::create_dir(&generation.path)?;
        Ok(Arc::new(generation))
    }

    fn engine(&self, generation: &Arc<Generation>) -> io::Result<Arc<dyn Engine>> {
        let engine =
            self.kind.open(&generation.path, self.engine_cache_bytes()).at(&generation.path)?;
        // An engine may not sync the files it creates, nor what it recovers from the page cache.
        engine.flush().at(&generation.path)?;
        durable::sync_tree(&generation.path)?;
        Ok(Arc::new(InGeneration { engine, generation: generation.clone() }))
    }
}

impl Incoming {
    pub fn add(&mut self, records: pb::Records) -> io::Result<()> {
        match &mut self.form {
            Form::Current(import) => import.add(records),
            Form::Format1(table, _) => records
                .records
                .iter()
                .try_for_each(|record| table.insert(&record.key, &record.value))
                .at(&self.generation.path),
        }
    }

    pub fn finish(self, dir: &StateDir) -> io::Result<State> {
        match self.form {
            Form::Current(import) => {
                Ok(State { store: Arc::new(import.finish()?), generation: self.generation })
            }
            Form::Format1(table, meta) => dir.build_from(&table, *meta, dir.incoming_cache_bytes()),
        }
    }
}

/// An engine that keeps its directory for as long as it is used, and names it in errors.
struct InGeneration {
    // Declared first, so that it closes before the directory goes.
    engine: Arc<dyn Engine>,
    generation: Arc<Generation>,
}

impl Engine for InGeneration {
    fn get(&self, id: u64) -> io::Result<Option<Bytes>> {
        self.engine.get(id).at(&self.generation.path)
    }

    fn put(&self, id: u64, record: &[u8]) -> io::Result<()> {
        self.engine.put(id, record).at(&self.generation.path)
    }

    fn prepare(&self, id: u64) -> io::Result<()> {
        self.engine.prepare(id).at(&self.generation.path)
    }

    fn remove(&self, id: u64) -> io::Result<()> {
        self.engine.remove(id).at(&self.generation.path)
    }

    fn reserve(&self, bytes: u64) -> io::Result<()> {
        self.engine.reserve(bytes).at(&self.generation.path)
    }

    fn flush(&self) -> io::Result<()> {
        self.engine.flush().at(&self.generation.path)
    }
}
