//! Where the state's files live.
//!
//! Each *generation* is a numbered directory with one whole state in it, and the file `current` names the
//! one in use. A copy that is received, rewritten or migrated is built as a new generation, and takes effect
//! when that file is replaced. So a crash leaves either the whole old state or the whole new one.

use std::{
    io,
    path::{Path, PathBuf},
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicU64, Ordering::SeqCst},
    },
};

use bytes::Bytes;
use parking_lot::Mutex;

use super::{
    damage::damaged,
    durable,
    engine::{Engine, EngineKind},
    io_path::At,
};
use crate::host::disk;

const CURRENT_FILE: &str = "current";
/// What `current` holds until there is a first generation.
const NONE: u64 = 0;

pub(crate) struct Generations {
    path: PathBuf,
    next_number: AtomicU64,
    /// `None` if `current` names none.
    current: Mutex<Option<Arc<Generation>>>,
}

/// A directory that, unless it is the current one, is removed when its last user goes.
pub(crate) struct Generation {
    pub path: PathBuf,
    number: u64,
    keep: AtomicBool,
}

impl Drop for Generation {
    fn drop(&mut self) {
        if !self.keep.load(SeqCst) {
            // What this misses is removed at the next start.
            disk().remove_dir_all(&self.path).ok();
        }
    }
}

impl Generation {
    /// Opens or creates the engine in it.
    pub fn engine(
        self: &Arc<Self>,
        kind: EngineKind,
        cache_bytes: u64,
    ) -> io::Result<Arc<dyn Engine>> {
        let engine = kind.open(&self.path, cache_bytes).at(&self.path)?;
        // An engine may not sync the files it creates, nor what it recovers from the page cache.
        engine.flush().at(&self.path)?;
        durable::sync_tree(&self.path)?;
        Ok(Arc::new(InGeneration { engine, generation: self.clone() }))
    }
}

impl Generations {
    /// Sets `path` up for a state, unless that has been done.
    pub fn create(path: &Path) -> io::Result<()> {
        if disk().exists(&path.join(CURRENT_FILE)) {
            return Ok(());
        }
        durable::create_dir(path)?;
        durable::write(&path.join(CURRENT_FILE), format!("{NONE}\n").as_bytes())
    }

    /// Finds the current generation, and removes any other that a crash left.
    pub fn open(path: &Path) -> io::Result<Self> {
        let number = |name: &[u8]| str::from_utf8(name).ok()?.trim().parse::<u64>().ok();
        let named = match disk().read(&path.join(CURRENT_FILE)).at(&path.join(CURRENT_FILE)) {
            Err(error) if error.kind() != io::ErrorKind::NotFound => return Err(error),
            read => read.ok().and_then(|text| number(&text)),
        };
        let mut numbers = Vec::new();
        for name in disk().list(path).at(path)? {
            numbers.extend(number(name.as_encoded_bytes()));
        }
        let generation = |number: u64| {
            Arc::new(Generation { path: path.join(number.to_string()), number, keep: true.into() })
        };
        let current = named.filter(|named| *named == NONE || numbers.contains(named));
        for &other in
            numbers.iter().filter(|&&other| current.is_some_and(|current| other != current))
        {
            let other = &generation(other).path;
            disk().remove_dir_all(other).at(other)?;
        }
        let next_number = (numbers.into_iter().max().unwrap_or(NONE) + 1).into();
        Ok(Self { path: path.into(), next_number, current: Mutex::new(current.map(generation)) })
    }

    /// Removes the current generation, which is damaged and not open. Returns false if there is none.
    pub fn remove_current(&self) -> io::Result<bool> {
        let Some(generation) = self.current.lock().take() else { return Ok(false) };
        // Named no more, it is not taken for a state if a crash leaves a part of it.
        durable::write(&self.path.join(CURRENT_FILE), b"")?;
        generation.keep.store(false, SeqCst);
        Ok(true)
    }

    pub fn add(&self) -> io::Result<Arc<Generation>> {
        let number = self.next_number.fetch_add(1, SeqCst);
        let generation =
            Generation { path: self.path.join(number.to_string()), number, keep: false.into() };
        durable::create_dir(&generation.path)?;
        Ok(Arc::new(generation))
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    /// `None` until there is a first.
    pub fn current(&self) -> io::Result<Option<Arc<Generation>>> {
        let unnamed =
            || damaged(format_args!("{} names no state", self.path.join(CURRENT_FILE).display()));
        let generation = self.current.lock().clone().ok_or_else(unnamed)?;
        Ok((generation.number != NONE).then_some(generation))
    }

    /// Makes `generation` the current one, durably.
    pub fn switch(&self, generation: &Arc<Generation>) -> io::Result<()> {
        let mut current = self.current.lock();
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
        Ok(())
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

    fn power_loss_risk(&self) -> Option<String> {
        self.engine.power_loss_risk()
    }
}
