//! Replaces the state with a fresh copy of itself, which gives back the disk space that an engine would keep.
//!
//! Commits go on meanwhile. What is applied after the copy's checkpoint is kept as a *backlog*, and applied to
//! the copy as well. Only the last few entries of that are applied while commits wait.

use std::{io, sync::Arc};

use bytes::Bytes;
use prost::Message;

use super::{Replica, State};
use crate::{mvcc::Store, pb};

/// A rewrite is given up if it falls this far behind.
const BACKLOG_BYTES: usize = 32 << 20;

/// The applies that a copy has yet to make, each with the position after it.
#[derive(Default)]
pub(super) struct Backlog {
    applies: Vec<(Vec<pb::Batch>, Bytes)>,
    bytes: usize,
    /// The copy is the current generation on disk, so there is no giving up.
    committed: bool,
}

impl Backlog {
    /// Returns false if that is too much.
    pub fn push(&mut self, batches: Vec<pb::Batch>, position: Bytes) -> bool {
        // Decoded, a command takes a good deal more than its bytes.
        let bytes = |batch: &pb::Batch| batch.encoded_len() + 256 * (1 + batch.commands.len());
        self.bytes += batches.iter().map(bytes).sum::<usize>();
        self.applies.push((batches, position));
        self.committed || self.bytes <= BACKLOG_BYTES
    }

    fn take(&mut self) -> Vec<(Vec<pb::Batch>, Bytes)> {
        self.bytes = 0;
        std::mem::take(&mut self.applies)
    }
}

fn replay(store: &Store, applies: Vec<(Vec<pb::Batch>, Bytes)>) -> io::Result<()> {
    let index = |position: Bytes| pb::Position::decode(position).map(|at| at.index());
    let copied = index(store.position())?;
    for (batches, position) in applies {
        if index(position.clone())? > copied {
            store.apply(&batches, &position)?;
        }
    }
    Ok(())
}

impl Replica {
    /// Returns false, with nothing changed, if the copy could not be made within `max_bytes`, or not keep up.
    pub fn rewrite(&self, max_bytes: u64) -> io::Result<bool> {
        let store = {
            let mut backlog = self.changing.lock();
            *backlog = Some(Backlog::default());
            self.store()
        };
        let copy = self.copy_to_rewrite(store, max_bytes);
        // From here until the copy is in use, no snapshot is built or installed. So the log is not trimmed past
        // the checkpoint of whichever generation a crash would leave.
        let _built = self.built.lock();
        let caught_up = copy.and_then(|copy| {
            replay(&copy.store, self.take_backlog(true)?)?;
            copy.store.checkpoint().map(|()| copy)
        });
        let copy = match caught_up {
            Ok(copy) => copy,
            Err(error) => {
                *self.changing.lock() = None;
                tracing::debug!(%error, "cannot rewrite the state");
                return Ok(false);
            }
        };
        self.dir.switch(&copy)?;
        replay(&copy.store, self.take_backlog(true)?)?;
        let mut backlog = self.changing.lock();
        replay(&copy.store, backlog.take().unwrap_or_default().applies)?;
        self.put_in_use(copy, None).map(|_| true)
    }

    fn copy_to_rewrite(&self, store: Arc<Store>, max_bytes: u64) -> io::Result<State> {
        store.checkpoint()?;
        let copy = self.copy(store.export(), max_bytes)?;
        replay(&copy.store, self.take_backlog(false)?).map(|()| copy)
    }

    fn take_backlog(&self, commit: bool) -> io::Result<Vec<(Vec<pb::Batch>, Bytes)>> {
        let mut backlog = self.changing.lock();
        let backlog =
            backlog.as_mut().ok_or_else(|| io::Error::other("the state has moved on too far"))?;
        backlog.committed = commit;
        Ok(backlog.take())
    }
}
