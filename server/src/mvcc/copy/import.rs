//! The receiving side of a copy: builds a store of the items that it is given.

use std::{
    borrow::Cow,
    io,
    path::{Path, PathBuf},
    sync::Arc,
};

use super::{journals::NewJournal, malformed, succession::Succession, values::SpareValues};
use crate::{
    mvcc::{
        Store,
        checkpoint::write_tables,
        garbage,
        open::journal_dirs,
        state::Table,
        walk::{Item, LargeValue},
    },
    pb::{Collected, Manifest, Records, record::Kind},
    storage::{
        btree::{Access, BlockRef, Editor, Entry, Habit, Pager, Space, Tree, Written},
        engine::Engine,
    },
};

pub(crate) struct Import {
    pub(super) source: Manifest,
    pub(super) pager: Arc<Pager>,
    pub(super) tables: [Tree; Table::ALL.len()],
    pub(super) journals: [NewJournal; 2],
    pub(super) values: SpareValues,
    editor: Editor,
    journals_number: u64,
    dir: PathBuf,
    cache_bytes: u64,
    /// The large value that [`Import::add`] was last given.
    last_value: Option<BlockRef>,
    succession: Option<Succession>,
}

fn new_journals_number() -> u64 {
    rand::random_range(1..u32::MAX.into())
}

impl Import {
    /// Begins with nothing, in an engine and a directory of its own.
    pub fn new(
        engine: Arc<dyn Engine>,
        dir: &Path,
        source: Manifest,
        cache_bytes: u64,
    ) -> io::Result<Self> {
        Self::with_journals(engine, dir, 0, source, cache_bytes)
    }

    /// Begins with all that `store` has, in its engine and its directory.
    pub fn succeeding(
        store: Arc<Store>,
        dir: &Path,
        source: Manifest,
        cache_bytes: u64,
    ) -> io::Result<Self> {
        let engine = store.files.pager.engine().clone();
        let mut import =
            Self::with_journals(engine, dir, new_journals_number(), source, cache_bytes)?;
        let succession = Succession::begin(store.clone(), import.pager.clone())?;
        import.tables = succession.checkpoint.tables.clone();
        let donors =
            store.files.journals().into_iter().zip(succession.checkpoint.journal_offsets());
        for (journal, (donor, offsets)) in import.journals.iter_mut().zip(donors) {
            journal.add_donor(donor.clone(), offsets);
        }
        Ok(Self { succession: Some(succession), ..import })
    }

    fn with_journals(
        engine: Arc<dyn Engine>,
        dir: &Path,
        journals_number: u64,
        source: Manifest,
        cache_bytes: u64,
    ) -> io::Result<Self> {
        let pager = Arc::new(Pager::new(engine, cache_bytes / 2));
        let (dirs, offsets) = (journal_dirs(dir, journals_number), source.journal_offsets());
        let journal = |place: usize| NewJournal::create(place, &dirs[place], offsets[place].start);
        Ok(Self {
            editor: Editor::new(pager.clone(), Habit::Sparing),
            pager,
            tables: Default::default(),
            journals: [journal(0)?, journal(1)?],
            values: SpareValues::default(),
            journals_number,
            dir: dir.into(),
            cache_bytes,
            last_value: None,
            succession: None,
            source,
        })
    }

    /// The store that it is to succeed.
    pub fn predecessor(&self) -> Option<&Arc<Store>> {
        self.succession.as_ref().map(|succession| &succession.store)
    }

    /// Turns to another checkpoint, with all that it has so far.
    pub(super) fn set_source(&mut self, source: Manifest) -> io::Result<()> {
        self.journals_number = new_journals_number();
        let places = journal_dirs(&self.dir, self.journals_number).into_iter();
        for (journal, (dir, offsets)) in
            self.journals.iter_mut().zip(places.zip(source.journal_offsets()))
        {
            journal.restart(&dir, offsets.start)?;
        }
        self.source = source;
        Ok(())
    }

    /// Takes the next records of [`Export::next_chunk`](super::Export::next_chunk).
    pub fn add(&mut self, chunk: Records) -> io::Result<()> {
        for record in &chunk.records {
            if record.kind() == Kind::Value && !record.value.is_empty() {
                self.last_value = Some(self.pager.write(Space::Values, &record.value)?);
                continue;
            }
            let item = Item::in_record(record)?;
            if let Some((own, LargeValue { name, .. })) =
                self.last_value.take().zip(item.large_value()?)
            {
                self.values.add(name, own);
            }
            if !self.put(item)? {
                return Err(malformed("lacks a large value"));
            }
        }
        self.write_journals()
    }

    /// Stores an item of the sender's. Returns false, with nothing changed, if it lacks the item's large value.
    pub(super) fn put(&mut self, item: Item) -> io::Result<bool> {
        let mut body = Cow::Borrowed(item.body());
        if let Some(wanted) = item.large_value()? {
            let Some(own) = self.values.take(wanted) else { return Ok(false) };
            body = [&body[..body.len() - BlockRef::BYTES], &own.encode()].concat().into();
        }
        match item {
            Item::Change(_) => self.journals[0].append(&body),
            Item::Outcomes(_) => self.journals[1].append(&body),
            Item::Entry(table, entry) => {
                self.release_value(table, entry.key)?;
                let entry = Entry { value: &body, ..entry };
                self.editor.insert(&mut self.tables[table as usize], entry, table.weigh())?;
                self.tidy()?;
            }
        }
        Ok(true)
    }

    pub(super) fn remove(&mut self, table: Table, key: &[u8]) -> io::Result<()> {
        self.release_value(table, key)?;
        self.editor.remove(&mut self.tables[table as usize], key, table.weigh())?;
        self.tidy()
    }

    fn release_value(&mut self, table: Table, key: &[u8]) -> io::Result<()> {
        if table == Table::Live
            && let Some(old) = self.tables[table as usize].get(&self.pager, Access::Disk, key)?
        {
            self.values.release(Item::Entry(table, old.entry()))?;
        }
        Ok(())
    }

    /// Entries come in key order, so the first pages that are dirty will not be changed again.
    fn tidy(&mut self) -> io::Result<()> {
        self.editor.compact_due(&mut self.tables, Table::weigh_at)?;
        let limit = self.cache_bytes as usize / 2;
        if self.editor.dirty_bytes() > limit {
            for table in &mut self.tables {
                if self.editor.spill(table, &[], limit / 2)?.is_some() {
                    break;
                }
            }
        }
        Ok(())
    }

    pub(super) fn write_journals(&self) -> io::Result<()> {
        self.journals.iter().try_for_each(|new| new.journal.write_back())
    }

    /// About how much has been added that the disk has yet to be given.
    pub fn unwritten_bytes(&self) -> u64 {
        self.editor.dirty_bytes() as u64
    }

    /// Completes the copy, and makes it durable. A successor must still [take over](Store::take_over).
    pub fn finish(mut self) -> io::Result<Store> {
        for (new, expected) in self.journals.iter_mut().zip(self.source.journal_offsets()) {
            if new.offsets != expected {
                return Err(malformed("lacks a part of a journal"));
            }
            while new.reject_donor(&mut self.values)? {}
            new.journal.sync()?;
        }
        let pager = self.pager;
        let tables = write_tables(&pager, &mut self.tables, &mut Written::default(), |_| ())?;
        let replaced = self.editor.freeze().into_iter().map(BlockRef::ids);
        // The peak is that of the files in which the store lives.
        let old = self.succession.as_ref().map(|succession| &succession.checkpoint);
        let peak_bytes = old.map_or(0, |old| old.collected.peak_bytes.max(old.stored_bytes()));
        let manifest = Manifest {
            tables,
            collected: self.source.collected.map(|collected| Collected { peak_bytes, ..collected }),
            spills: pager.allocated(Space::Spills),
            values: pager.allocated(Space::Values),
            garbage: garbage::encode(replaced.chain(self.values.into_garbage()).collect()),
            journals: self.journals_number,
            ..self.source
        };
        let store = Store::assemble(pager, &self.dir, manifest, None, self.cache_bytes)?;
        self.journals.iter().for_each(|new| new.journal.keep(true));
        match self.succession {
            Some(succession) => succession.pass_to(&store),
            None => store.checkpoint()?,
        }
        Ok(store)
    }
}
