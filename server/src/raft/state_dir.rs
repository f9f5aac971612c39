//! Where the state machine's engine lives.
//!
//! Each *generation* is a numbered directory with one engine in it, and the file `current` names the
//! one in use. A snapshot is received into a new generation and takes effect when that file is
//! replaced, so a crash leaves either the whole old state or the whole new one.

use std::{
    fs, io,
    path::{Path, PathBuf},
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicU64, Ordering::SeqCst},
    },
};

use bytes::Bytes;

use super::types::invalid;
use crate::{
    EngineKind, durable,
    engine::{Cursor, Engine, WriteBatch},
};

const CURRENT_FILE: &str = "current";

pub(crate) struct StateDir {
    path: PathBuf,
    kind: EngineKind,
    next_number: AtomicU64,
}

/// An engine that, unless it is the current one, takes its files along when its last user goes.
pub(super) struct Generation {
    // Declared first, so that it closes before `files` is dropped.
    engine: Arc<dyn Engine>,
    files: Files,
    number: u64,
}

struct Files {
    path: PathBuf,
    keep: AtomicBool,
}

impl Drop for Files {
    fn drop(&mut self) {
        if !self.keep.load(SeqCst) {
            // What this misses is removed at the next start.
            fs::remove_dir_all(&self.path).ok();
        }
    }
}

impl StateDir {
    /// Starts an empty state in `path`, unless one is there.
    pub fn create(path: &Path) -> io::Result<()> {
        if path.join(CURRENT_FILE).exists() {
            return Ok(());
        }
        durable::create_dir(&path.join("1"))?;
        durable::write(&path.join(CURRENT_FILE), b"1\n")
    }

    /// Opens the current generation, and removes any other that a crash left.
    pub(super) fn open(path: &Path, kind: EngineKind) -> io::Result<(Self, Arc<Generation>)> {
        let pointer = path.join(CURRENT_FILE);
        let number =
            fs::read_to_string(&pointer).ok().and_then(|text| text.trim().parse::<u64>().ok());
        let number = number
            .filter(|number| path.join(number.to_string()).is_dir())
            .ok_or_else(|| invalid(format_args!("{} names no stored state", pointer.display())))?;
        for entry in fs::read_dir(path)? {
            let entry = entry?;
            let other = entry.file_name().to_str().and_then(|name| name.parse::<u64>().ok());
            if other.is_some_and(|other| other != number) {
                fs::remove_dir_all(entry.path())?;
            }
        }
        let dir = Self { path: path.into(), kind, next_number: AtomicU64::new(number + 1) };
        let current = dir.open_generation(number, true)?;
        Ok((dir, current))
    }

    pub(super) fn new_generation(&self) -> io::Result<Arc<Generation>> {
        self.open_generation(self.next_number.fetch_add(1, SeqCst), false)
    }

    /// Makes `new`, which has been flushed, the current generation in place of `old`.
    pub(super) fn switch(&self, old: &Generation, new: &Generation) -> io::Result<()> {
        // If the write fails, either may be the one that it names.
        new.files.keep.store(true, SeqCst);
        durable::write(&self.path.join(CURRENT_FILE), format!("{}\n", new.number).as_bytes())?;
        old.files.keep.store(false, SeqCst);
        Ok(())
    }

    fn open_generation(&self, number: u64, keep: bool) -> io::Result<Arc<Generation>> {
        let files = Files { path: self.path.join(number.to_string()), keep: keep.into() };
        durable::create_dir(&files.path)?;
        let engine = self.kind.open(&files.path).map_err(|error| {
            io::Error::new(error.kind(), format!("cannot open {}: {error}", files.path.display()))
        })?;
        // An engine may not sync the files it creates, nor what it recovers from the page cache.
        engine.flush()?;
        durable::sync_tree(&files.path)?;
        Ok(Arc::new(Generation { engine, files, number }))
    }
}

impl Engine for Generation {
    fn range(&self, start: &[u8], end: &[u8], reverse: bool) -> Box<dyn Cursor + '_> {
        self.engine.range(start, end, reverse)
    }

    fn get(&self, key: &[u8]) -> io::Result<Option<Bytes>> {
        self.engine.get(key)
    }

    fn write(&self, batch: WriteBatch) -> io::Result<()> {
        self.engine.write(batch)
    }

    fn reserve(&self, bytes: u64) -> io::Result<()> {
        self.engine.reserve(bytes)
    }

    fn flush(&self) -> io::Result<()> {
        self.engine.flush()
    }
}
