//! Lets a copy be built in the engine of the store that it is to replace, so that the two share what has not changed.
//!
//! The *successor* begins as the store's last checkpoint, and gives out ids from far beyond the store's. So neither
//! touches a record of the other, and the store goes on as ever. The successor's first checkpoint replaces the store's
//! last, and only then is anything removed that the store needs.

use std::{
    io,
    ops::Range,
    sync::{
        Arc, Weak,
        atomic::{AtomicU64, Ordering::SeqCst},
    },
};

use parking_lot::Mutex;

use crate::{
    mvcc::{Store, garbage, state::State},
    pb::Manifest,
    storage::{
        btree::{Pager, Space},
        damage::decode,
    },
};

/// A successor's ids begin at a multiple of this, and at least this far beyond any that are in use.
const ID_GAP: u64 = 1 << 36;

/// What a store knows of its predecessor and its successors.
#[derive(Default)]
pub(in crate::mvcc) struct Lineage {
    /// Set until it has taken over.
    predecessor: Mutex<Option<Succession>>,
    /// How many ids of each space lay before those of its last successor.
    skipped: AtomicU64,
    /// Dropped with the store, which is after its last reader.
    alive: Arc<()>,
}

pub(super) struct Succession {
    pub store: Arc<Store>,
    /// Keeps the shared pages from being removed.
    pub checkpoint: Arc<State>,
    /// The ids that the checkpoint does not use.
    garbage: Vec<Range<u64>>,
    /// For each space, how many ids the checkpoint had given out.
    allocated: [u64; 3],
    /// The successor's pager, and how many ids of each space it skipped. `None` once it has taken over.
    successor: Option<(Arc<Pager>, u64)>,
}

impl Succession {
    /// Writes a checkpoint of `store`, and sets `pager` up to build on that.
    pub fn begin(store: Arc<Store>, pager: Arc<Pager>) -> io::Result<Self> {
        store.checkpoint()?;
        let progress = store.checkpoints.lock();
        let stored = progress.manifest.filter(|_| !progress.is_retired);
        let stored = stored.ok_or_else(|| io::Error::other("the state has been replaced"))?;
        let (manifest, checkpoint): (Manifest, _) =
            (decode(&pager.read(stored)?[..])?, store.last_checkpoint());
        drop(progress);

        let mut garbage = garbage::decode(&manifest.garbage);
        garbage.push(stored.ids());
        let written = stored.ids().end - Space::Checkpoints.first_id();
        let allocated = [written, manifest.spills, manifest.values];
        // The garbage may still list the ids of a successor that was given up.
        let in_use = garbage.iter().map(|run| run.end % Space::IDS).chain(allocated);
        let in_use = in_use.fold(store.lineage.skipped.load(SeqCst), u64::max);
        let skipped = (in_use / ID_GAP + 2) * ID_GAP;
        store.lineage.skipped.store(skipped, SeqCst);
        Space::ALL.into_iter().for_each(|space| pager.set_allocated(space, skipped));
        Ok(Self { store, checkpoint, garbage, allocated, successor: Some((pager, skipped)) })
    }

    /// Leaves it to `successor` to [take over](Store::take_over).
    pub fn pass_to(self, successor: &Store) {
        successor.files.journals().iter().for_each(|journal| journal.keep(false));
        *successor.lineage.predecessor.lock() = Some(self);
    }
}

/// What a successor that is given up has written becomes the store's garbage.
impl Drop for Succession {
    fn drop(&mut self) {
        if let Some((pager, skipped)) = &self.successor {
            let ids = garbage::runs(Space::ALL.map(|space| pager.ids_after(space, *skipped)));
            self.store.checkpoints.garbage.push_first(Weak::new(), ids);
        }
    }
}

impl Store {
    /// If this store is a successor, makes it the one that its engine holds, durably. Its predecessor can still be read,
    /// but must be given nothing more to apply.
    pub fn take_over(&self) -> io::Result<()> {
        let Some(mut succession) = self.lineage.predecessor.lock().take() else { return Ok(()) };
        let old = succession.store.clone();
        old.checkpoints.lock().is_retired = true;
        // It may list pages that the old store has replaced since, and this one shares.
        old.checkpoints.garbage.clear();
        let since = Space::ALL.into_iter().zip(succession.allocated);
        let since = since.map(|(space, count)| old.files.pager.ids_after(space, count));
        let ids = garbage::runs(since.chain(succession.garbage.drain(..)));
        self.checkpoints.garbage.push_first(Arc::downgrade(&old.lineage.alive), ids);

        // If the checkpoint fails, either store may be the one on the disk.
        succession.successor = None;
        self.files.journals().iter().for_each(|journal| journal.keep(true));
        self.checkpoint()?;
        old.files.journals().iter().for_each(|journal| journal.keep(false));
        Ok(())
    }
}
