//! Checkpoints: the state as of one apply, whole and durable.
//!
//! A checkpoint freezes the dirty pages and writes them while commits go on. Then it syncs the journals and
//! writes a *manifest*, which names the tables' roots. When all that is flushed, it points the engine's
//! record 0 at the manifest. Until that one record is on disk, the last checkpoint stands untouched; so a
//! crash at any moment leaves one or the other, and opening needs no recovery.

use std::{
    io,
    ops::Range,
    sync::{
        Arc, Weak,
        atomic::{AtomicU64, AtomicUsize, Ordering::SeqCst},
    },
};

use bytes::Bytes;
use parking_lot::{Mutex, MutexGuard, RwLock};
use prost::Message;

use super::{
    Store,
    garbage::{self, Garbage, GarbageQueue, runs_of},
    state::{Files, State},
    writer::Writer,
};
use crate::{
    pb::{Manifest, Span},
    storage::{
        btree::{BlockRef, PAGE_BYTES, Pager, Space, Tree, Written},
        engine::USUAL_RECORD_BYTES,
    },
};

pub(super) const ROOT_ID: u64 = 0;
/// How many records one step of [`Store::remove_garbage_step`] removes.
const REMOVAL_STEP: u64 = 128;
/// A checkpoint is urgent once a restart would take about this many seconds to replay the log.
const REPLAY_S: f64 = 4.0;
/// About what a replay takes on a modest machine: for each version, for each of its bytes, and for each page that it
/// reads.
const REPLAY_S_PER_VERSION: f64 = 4e-6;
const REPLAY_S_PER_BYTE: f64 = 4e-9;
const REPLAY_S_PER_PAGE: f64 = 15e-6;

pub(super) struct Checkpoints {
    /// Locked for the whole of a checkpoint.
    progress: Mutex<Progress>,
    /// How many callers are waiting for that lock.
    waiting: AtomicUsize,
    last: RwLock<Arc<State>>,
    pub garbage: GarbageQueue,
    written: AtomicU64,
}

pub(super) struct Progress {
    /// The last manifest, until it is counted as garbage.
    pub manifest: Option<BlockRef>,
    /// How many records had been written when the last checkpoint ended.
    records: u64,
    /// A [successor](super::copy) has taken the engine over, so this store writes no more checkpoints.
    pub is_retired: bool,
}

impl Checkpoints {
    pub fn new(
        last: Arc<State>,
        manifest: Option<BlockRef>,
        garbage_ids: Vec<Range<u64>>,
        pager: &Pager,
    ) -> Self {
        let garbage = GarbageQueue::default();
        garbage.push_first(Weak::new(), garbage_ids);
        let progress = Progress { manifest, records: pager.records_written(), is_retired: false };
        Self {
            progress: Mutex::new(progress),
            waiting: 0.into(),
            last: RwLock::new(last),
            garbage,
            written: 0.into(),
        }
    }

    /// Hurries the checkpoint under way, and keeps the next from beginning.
    pub fn lock(&self) -> MutexGuard<'_, Progress> {
        self.waiting.fetch_add(1, SeqCst);
        let progress = self.progress.lock();
        self.waiting.fetch_sub(1, SeqCst);
        progress
    }
}

/// Writes the dirty pages of `tables`, which then refer to them by id. Returns their roots as a manifest has them.
pub(super) fn write_tables(
    pager: &Pager,
    tables: &mut [Tree],
    written: &mut Written,
    mut pace: impl FnMut(usize),
) -> io::Result<Vec<Bytes>> {
    let write = |table: &mut Tree| {
        let root = pager.write_tree(table, Space::Checkpoints, written, &mut pace)?;
        *table = root.map_or(Tree::Empty, Tree::Stored);
        Ok(root.map_or(Bytes::new(), |root| root.encode().to_vec().into()))
    };
    tables.iter_mut().map(write).collect()
}

impl State {
    /// Its manifest, without the tables and the garbage.
    pub(super) fn manifest(&self) -> Manifest {
        let span = |offsets: &Range<u64>| Some(Span { start: offsets.start, end: offsets.end });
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

impl Store {
    pub(super) fn last_checkpoint(&self) -> Arc<State> {
        self.checkpoints.last.read().clone()
    }

    /// The position of the last checkpoint, up to which the log is needed no more.
    pub fn checkpoint_position(&self) -> Bytes {
        self.checkpoints.last.read().meta.position.clone()
    }

    pub fn checkpoints_written(&self) -> u64 {
        self.checkpoints.written.load(SeqCst)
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

    /// How pressing a checkpoint is. It is 1 when no more may be dirty, or when a restart would take too long.
    pub fn urgency(&self) -> f64 {
        let last = self.last_checkpoint();
        let now = self.published.read();
        let versions = now.meta.versions_written.saturating_sub(last.meta.versions_written);
        let bytes = now.meta.bytes_written.saturating_sub(last.meta.bytes_written);
        let pages = versions.min(last.stored_bytes() / PAGE_BYTES as u64);
        let replay_s = versions as f64 * REPLAY_S_PER_VERSION
            + bytes as f64 * REPLAY_S_PER_BYTE
            + pages as f64 * REPLAY_S_PER_PAGE;
        (replay_s / REPLAY_S).max(now.dirty_bytes as f64 / now.dirty_limit as f64)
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
        let mut progress = self.checkpoints.lock();
        if progress.is_retired {
            return Ok(());
        }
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

    fn write_checkpoint(&self, progress: &mut Progress, pace: impl FnMut(usize)) -> io::Result<()> {
        let pager = &self.files.pager;
        let (mut state, spills, blocks, pin) = self.write(|writer| {
            let (blocks, pin) = (writer.freeze(), std::mem::take(&mut writer.state.pin));
            Ok((writer.to_state(), pager.allocated(Space::Spills), blocks, Arc::downgrade(&pin)))
        })?;
        let ids = runs_of(blocks.into_iter().chain(progress.manifest.take()).collect());
        let (history_start, outcomes_start) = (state.history.start, state.outcomes.start);
        self.checkpoints.garbage.push(Garbage { pin, ids, history_start, outcomes_start });

        let (mut written, frozen) = (Written::default(), state.tables.clone());
        let tables = write_tables(pager, &mut state.tables, &mut written, pace)?;
        let journals = self.files.journals_number;
        let mut manifest = Manifest { tables, spills, journals, ..state.manifest() };
        self.writer.lock().make_room_for_frozen();
        pager.cache_written(written);
        self.write(Writer::thaw)?;
        drop(frozen);

        self.files.history.sync()?;
        self.files.outcomes.sync()?;
        manifest.garbage = garbage::encode(self.checkpoints.garbage.ids());
        let stored = pager.write(Space::Checkpoints, &manifest.encode_to_vec())?;
        pager.engine().flush()?;
        pager.engine().put(ROOT_ID, &stored.encode())?;
        pager.engine().flush()?;
        progress.manifest = Some(stored);
        *self.checkpoints.last.write() = Arc::new(state);
        self.checkpoints.written.fetch_add(1, SeqCst);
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
        pace(if more { (REMOVAL_STEP * USUAL_RECORD_BYTES / 2) as usize } else { 0 });
        Ok(more)
    }
}
