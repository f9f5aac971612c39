//! Makes a [`Store`] of a checkpoint's manifest.

use std::{
    io,
    path::{Path, PathBuf},
    sync::Arc,
    time::Duration,
};

use parking_lot::{Mutex, RwLock};

use super::{
    Store,
    checkpoint::{Checkpoints, ROOT_ID},
    garbage,
    state::{Files, Reader, State, Table},
    writer::Writer,
};
use crate::{
    host::disk,
    pb::{Manifest, Span},
    storage::{
        btree::{Access, BlockRef, Pager, Space, Tree},
        damage::{damaged, decode, unreadable},
        engine::Engine,
        io_path::At,
        journal::Journal,
    },
    throttle::Throttle,
};

const JOURNAL_NAMES: [&str; 2] = ["history", "outcomes"];

/// Where the journals with this number are, in the order of [`Files::journals`].
pub(super) fn journal_dirs(dir: &Path, number: u64) -> [PathBuf; 2] {
    JOURNAL_NAMES.map(|name| match number {
        0 => dir.join(name),
        _ => dir.join(format!("{name}.{number}")),
    })
}

fn all_journal_dirs(dir: &Path) -> io::Result<Vec<PathBuf>> {
    let paths = disk().list(dir).at(dir)?.into_iter().map(|name| dir.join(name));
    let is_journal =
        |path: &PathBuf| JOURNAL_NAMES.map(|name| Some(name.as_ref())).contains(&path.file_stem());
    Ok(paths.filter(is_journal).collect())
}

/// Whether `dir` has been set up for a [`Store`]. A state of format 1 has not.
pub(crate) fn holds_state(dir: &Path) -> io::Result<bool> {
    Ok(!all_journal_dirs(dir)?.is_empty())
}

impl Manifest {
    /// In the order of [`Files::journals`].
    pub(super) fn journal_offsets(&self) -> [std::ops::Range<u64>; 2] {
        [self.history, self.outcomes]
            .map(|span| span.map_or(0..0, |Span { start, end }| start..end))
    }
}

/// Migrates the tables of format 2, and returns the pages that they use no more. The next checkpoint makes it last.
fn migrate(pager: &Pager, state: &mut State) -> io::Result<Vec<BlockRef>> {
    let (mut replaced, notices) = (Vec::new(), Throttle::new(Duration::from_secs(5)));
    for (tree, table) in state.tables.iter_mut().zip(Table::ALL) {
        tree.migrate(pager, table.weigh(), &mut |page| {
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
        let manifest: Manifest = decode(&pager.read(stored)?[..])?;
        // The manifest was the last block that its checkpoint wrote. That of format 2 is in an earlier space.
        let written = stored.ids().end.saturating_sub(Space::Checkpoints.first_id());
        pager.set_allocated(Space::Checkpoints, written);
        let own_journals = journal_dirs(dir, manifest.journals);
        let store = Self::assemble(Arc::new(pager), dir, manifest, Some(stored), cache_bytes)?;
        for other in all_journal_dirs(dir)?.iter().filter(|path| !own_journals.contains(path)) {
            disk().remove_dir_all(other).at(other)?;
        }
        Ok(store)
    }

    /// A store with no entries and the counters of `manifest`. It cannot be opened until it has a checkpoint.
    pub fn create(
        engine: Arc<dyn Engine>,
        dir: &Path,
        manifest: Manifest,
        cache_bytes: u64,
    ) -> io::Result<Self> {
        Self::assemble(Arc::new(Pager::new(engine, cache_bytes)), dir, manifest, None, cache_bytes)
    }

    /// `stored` is where the manifest is, if it is in the engine.
    pub(super) fn assemble(
        pager: Arc<Pager>,
        dir: &Path,
        manifest: Manifest,
        stored: Option<BlockRef>,
        cache_bytes: u64,
    ) -> io::Result<Self> {
        let [history, outcomes] = manifest.journal_offsets();
        let mut state = State {
            meta: manifest.meta.unwrap_or_default(),
            collected: manifest.collected.unwrap_or_default(),
            history,
            outcomes,
            values: manifest.values,
            ..State::default()
        };
        for (table, root) in state.tables.iter_mut().zip(&manifest.tables) {
            if !root.is_empty() {
                *table = Tree::Stored(BlockRef::decode(root)?);
            }
        }
        let replaced = migrate(&pager, &mut state)?;
        pager.set_allocated(Space::Spills, manifest.spills);
        pager.set_allocated(Space::Values, manifest.values);
        let [history, outcomes] = journal_dirs(dir, manifest.journals);
        let files = Arc::new(Files {
            pager,
            history: Arc::new(Journal::open(&history, state.history.clone())?),
            outcomes: Arc::new(Journal::open(&outcomes, state.outcomes.clone())?),
            journals_number: manifest.journals,
            summaries: Default::default(),
        });
        let reader = Reader { state: &state, files: &files, access: Access::Disk };
        (state.tokens, state.feeds) = (reader.tokens()?, reader.feeds()?);

        let mut writer = Writer::new(files.clone(), state, cache_bytes);
        replaced.into_iter().for_each(|page| writer.free(page));
        let state = Arc::new(writer.to_state());
        let garbage = garbage::decode(&manifest.garbage);
        Ok(Self {
            checkpoints: Checkpoints::new(state.clone(), stored, garbage, &files.pager),
            files,
            writer: Mutex::new(writer),
            applied: state.meta.applied.into(),
            published: RwLock::new(state),
            lineage: Default::default(),
            scrub: Mutex::default(),
            digests: Mutex::default(),
            failure: Default::default(),
            damage: Default::default(),
            applying: Default::default(),
            checkpointing: Default::default(),
        })
    }
}
