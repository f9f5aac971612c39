//! Checkpoints: the state as of one apply, whole and durable.
//!
//! A checkpoint freezes the dirty pages and writes them while commits go on. Then it syncs the journals and
//! writes a *manifest*, which names the tables' roots. When all that is flushed, it points the engine's
//! record 0 at the manifest. Until that one record is on disk, the last checkpoint stands untouched; so a
//! crash at any moment leaves one or the other, and opening needs no recovery.

use std::{
    io,
    path::Path,
    sync::{
        Arc, Weak,
        atomic::{AtomicUsize, Ordering::SeqCst},
    },
    time::Duration,
};

use bytes::Bytes;
use parking_lot::{Mutex, RwLock};
use prost::Message;

use super::{
    Store,
    garbage::{Garbage, GarbageQueue, runs_of},
    state::{Files, Reader, State, Table},
    writer::Writer,
};
use crate::{
    host::disk,
    pb::{Manifest, Span},
    storage::{
        btree::{Access, BlockRef, Pager, Space, Tree, Written},
        damage::{damaged, decode, unreadable},
        engine::{Engine, RECORD_BYTES},
        journal::Journal,
    },
    throttle::Throttle,
};

const ROOT_ID: u64 = 0;
const HISTORY_DIR: &str = "history";
const OUTCOMES_DIR: &str = "outcomes";
/// How many records one step of [`Store::remove_garbage_step`] removes.
const REMOVAL_STEP: u64 = 128;

pub(super) struct Checkpoints {
    /// Locked for the whole of a checkpoint.
    progress: Mutex<Progress>,
    /// How many callers are waiting for that lock.
    waiting: AtomicUsize,
    last: RwLock<Arc<State>>,
    garbage: GarbageQueue,
}

struct Progress {
    /// The last manifest, until it is counted as garbage.
    manifest: Option<BlockRef>,
    /// How many records had been written when the last checkpoint ended.
    records: u64,
}

/// Whether `dir` has been set up for a [`Store`]. A state of format 1 has not.
pub(crate) fn holds_state(dir: &Path) -> bool {
    disk().exists(&dir.join(HISTORY_DIR))
}

impl State {
    /// Its manifest, without the tables and the garbage.
    pub(super) fn manifest(&self) -> Manifest {
        let span =
            |offsets: &std::ops::Range<u64>| Some(Span { start: offsets.start, end: offsets.end });
        Manifest {
            meta: Some(self.meta.clone()),
            collected: Some(self.collected),
            history: span(&self.history),
            outcomes: span(&self.outcomes),
            values: self.values,
            ..Manifest::default()
        }
    }
}

/// Migrates the tables of format 2, and returns the pages that they use no more. The next checkpoint makes it last.
fn add_totals(pager: &Pager, state: &mut State) -> io::Result<Vec<BlockRef>> {
    let (mut replaced, notices) = (Vec::new(), Throttle::new(Duration::from_secs(5)));
    for (tree, table) in state.tables.iter_mut().zip(Table::ALL) {
        tree.add_totals(pager, table.weigh(), &mut |page| {
            replaced.push(page);
            if notices.pass().is_some() {
                tracing::info!(
                    pages = replaced.len(),
                    "migrating the state from format 2, which reads every key"
                );
            }
        })?;
    }
    Ok(replaced)
}

impl Store {
    /// Opens the last checkpoint in `engine`, with the journals in `dir`.
    pub fn open(engine: Arc<dyn Engine>, dir: &Path, cache_bytes: u64) -> io::Result<Self> {
        let root = engine.get(ROOT_ID).map_err(unreadable)?;
        let stored = BlockRef::decode(&root.ok_or_else(|| damaged("the checkpoint is missing"))?)?;
        let pager = Pager::new(engine, cache_bytes);
        let manifest = decode(&pager.read(stored)?[..])?;
        // The manifest was the last block that its checkpoint wrote.
        pager.set_allocated(Space::Checkpoints, stored.ids().end - Space::Checkpoints.first_id());
        let store = Self::assemble(pager, dir, manifest, cache_bytes)?;
        store.checkpoints.progress.lock().manifest = Some(stored);
        Ok(store)
    }

    /// A store with no entries and the counters of `manifest`. It cannot be opened until it has a checkpoint.
    pub fn create(
        engine: Arc<dyn Engine>,
        dir: &Path,
        manifest: Manifest,
        cache_bytes: u64,
    ) -> io::Result<Self> {
        Self::assemble(Pager::new(engine, cache_bytes), dir, manifest, cache_bytes)
    }

    fn assemble(
        pager: Pager,
        dir: &Path,
        manifest: Manifest,
        cache_bytes: u64,
    ) -> io::Result<Self> {
        let offsets = |span: Option<Span>| span.map_or(0..0, |span| span.start..span.end);
        let mut state = State {
            meta: manifest.meta.unwrap_or_default(),
            collected: manifest.collected.unwrap_or_default(),
            history: offsets(manifest.history),
            outcomes: offsets(manifest.outcomes),
            values: manifest.values,
            ..State::default()
        };
        for (table, root) in state.tables.iter_mut().zip(&manifest.tables) {
            if !root.is_empty() {
                *table = Tree::Stored(BlockRef::decode(root)?);
            }
        }
        let replaced = add_totals(&pager, &mut state)?;
        pager.set_allocated(Space::Spills, manifest.spills);
        pager.set_allocated(Space::Values, manifest.values);
        let files = Arc::new(Files {
            pager: Arc::new(pager),
            history: Journal::open(&dir.join(HISTORY_DIR), state.history.clone())?,
            outcomes: Journal::open(&dir.join(OUTCOMES_DIR), state.outcomes.clone())?,
            summaries: Default::default(),
        });
        state.tokens = Reader { state: &state, files: &files, access: Access::Disk }.tokens()?;

        let garbage = GarbageQueue::default();
        let ids = GarbageQueue::decode(&manifest.garbage);
        garbage.push(Garbage { pin: Weak::new(), ids, history_start: 0, outcomes_start: 0 });
        let progress =
            Mutex::new(Progress { manifest: None, records: files.pager.records_written() });
        let mut writer = Writer::new(files.clone(), state, cache_bytes);
        replaced.into_iter().for_each(|page| writer.free(page));
        let state = Arc::new(writer.to_state());
        Ok(Self {
            files,
            writer: Mutex::new(writer),
            applied: state.meta.applied.into(),
            published: RwLock::new(state.clone()),
            checkpoints: Checkpoints {
                progress,
                waiting: 0.into(),
                last: RwLock::new(state),
                garbage,
            },
            scrub: Mutex::default(),
            digests: Mutex::default(),
            failure: Default::default(),
            damage: Default::default(),
            applying: Default::default(),
            checkpointing: Default::default(),
        })
    }

    pub(super) fn last_checkpoint(&self) -> Arc<State> {
        self.checkpoints.last.read().clone()
    }

    /// The position of the last checkpoint, up to which the log is needed no more.
    pub fn checkpoint_position(&self) -> Bytes {
        self.checkpoints.last.read().meta.position.clone()
    }

    /// About how much the next checkpoint has to write.
    pub fn dirty_bytes(&self) -> u64 {
        self.published.read().dirty_bytes
    }

    /// About how much has been applied that the disk has yet to be given.
    pub fn unwritten_bytes(&self) -> u64 {
        let held_bytes = self.published.read().held_bytes;
        held_bytes + self.files.history.unwritten_bytes()
    }

    /// How much is dirty, as a share of what may be.
    pub fn dirtiness(&self) -> f64 {
        let state = self.published.read();
        state.dirty_bytes as f64 / state.dirty_limit as f64
    }

    /// Whether more than the passing of time has changed since the last checkpoint.
    pub fn has_changed(&self) -> bool {
        let (now, last) = (self.state(), self.last_checkpoint());
        now.held_bytes > 0 || (&now.history, &now.outcomes) != (&last.history, &last.outcomes)
    }

    /// Whether a caller is waiting for the checkpoint under way to end.
    pub fn is_checkpoint_awaited(&self) -> bool {
        self.checkpoints.waiting.load(SeqCst) > 0
    }

    /// Makes everything applied so far survive a power loss.
    pub fn checkpoint(&self) -> io::Result<()> {
        self.paced_checkpoint(|_| ())
    }

    /// As [`Store::checkpoint`]. `pace` is told the size of each page that is written, and may pause.
    ///
    /// After an error the store serves nothing more: a later sync could succeed without what this one lost.
    pub fn paced_checkpoint(&self, mut pace: impl FnMut(usize)) -> io::Result<()> {
        let _watched = self.checkpointing.watch();
        let mut pace = |bytes| {
            self.checkpointing.step();
            pace(bytes)
        };
        self.checkpoints.waiting.fetch_add(1, SeqCst);
        let mut progress = self.checkpoints.progress.lock();
        self.checkpoints.waiting.fetch_sub(1, SeqCst);
        self.write_checkpoint(&mut progress, &mut pace).inspect_err(|error| self.fail(error))?;
        // Removing must keep up with writing, however busy the machine is.
        let records = self.files.pager.records_written();
        let written = records - std::mem::replace(&mut progress.records, records);
        for _ in 0..=written / REMOVAL_STEP {
            if !self.remove_garbage_step(&mut pace)? {
                break;
            }
        }
        Ok(())
    }

    fn write_checkpoint(
        &self,
        progress: &mut Progress,
        mut pace: impl FnMut(usize),
    ) -> io::Result<()> {
        let pager = &self.files.pager;
        let (mut state, spills, blocks, pin) = self.write(|writer| {
            let (blocks, pin) = (writer.freeze(), std::mem::take(&mut writer.state.pin));
            Ok((writer.to_state(), pager.allocated(Space::Spills), blocks, Arc::downgrade(&pin)))
        })?;
        let ids = runs_of(blocks.into_iter().chain(progress.manifest.take()).collect());
        let (history_start, outcomes_start) = (state.history.start, state.outcomes.start);
        self.checkpoints.garbage.push(Garbage { pin, ids, history_start, outcomes_start });

        let mut manifest = Manifest { spills, ..state.manifest() };
        let (mut written, frozen) = (Written::default(), state.tables.clone());
        for table in &mut state.tables {
            let root = pager.write_tree(table, Space::Checkpoints, &mut written, &mut pace)?;
            manifest.tables.push(root.map_or(Bytes::new(), |root| root.encode().to_vec().into()));
            *table = root.map_or(Tree::Empty, Tree::Stored);
        }
        self.writer.lock().make_room_for_frozen();
        pager.cache_written(written);
        self.write(Writer::thaw)?;
        drop(frozen);

        self.files.history.sync()?;
        self.files.outcomes.sync()?;
        manifest.garbage = self.checkpoints.garbage.encode();
        let stored = pager.write(Space::Checkpoints, &manifest.encode_to_vec())?;
        pager.engine().flush()?;
        pager.engine().put(ROOT_ID, &stored.encode())?;
        pager.engine().flush()?;
        progress.manifest = Some(stored);
        *self.checkpoints.last.write() = Arc::new(state);
        Ok(())
    }

    /// About how much of the disk holds what the state has stopped using, and cannot be given back yet.
    pub fn garbage_bytes(&self) -> u64 {
        self.checkpoints.garbage.bytes()
    }

    /// Gives the journals' files what is waiting in memory.
    pub fn write_journals(&self) -> io::Result<()> {
        let Files { history, outcomes, .. } = &*self.files;
        history
            .write_back()
            .and_then(|()| outcomes.write_back())
            .inspect_err(|error| self.fail(error))
    }

    /// Removes from the disk a bounded part of what nothing can read. Returns whether there may be more.
    /// If so, `pace` is told how many bytes of writing it was worth.
    pub fn remove_garbage_step(&self, mut pace: impl FnMut(usize)) -> io::Result<bool> {
        let removed = self.checkpoints.garbage.remove_some(&self.files, REMOVAL_STEP);
        let more = removed.inspect_err(|error| self.note_damage(error))?;
        pace(if more { REMOVAL_STEP as usize * RECORD_BYTES / 2 } else { 0 });
        Ok(more)
    }
}
