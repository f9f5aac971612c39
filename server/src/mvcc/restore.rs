//! Loads a backup into an empty store, in many commits that count as one.
//!
//! From the first step to the last, the store names the backup and serves nothing else. The last step
//! raises the watermark over the loading. So no read ever sees a part of a backup.

use std::{io, ops::ControlFlow, sync::atomic::Ordering};

use bytes::Bytes;
use neap_proto::{
    Error, KeyRange, Result, Timestamp, limits,
    v1::{Mutation, RestoreRequest, restore_request::Step},
};

use super::{Store, apply::Applier};

pub(super) fn unfinished() -> Error {
    Error::unavailable(
        "a restore has begun and not finished. If it was interrupted, run `neap restore` again with \
         the same file, or `neap restore --abort`",
    )
}

impl Store {
    pub fn is_restoring(&self) -> bool {
        self.restoring.load(Ordering::SeqCst)
    }

    /// Fails while a restore is under way.
    pub fn check_whole(&self) -> Result<()> {
        if self.is_restoring() { Err(unfinished()) } else { Ok(()) }
    }
}

impl Applier<'_> {
    pub(super) fn restore(&mut self, request: RestoreRequest) -> io::Result<Result<Timestamp>> {
        let refuse = |why: &str| Ok(Err(Error::invalid(why)));
        let (idle, keys) = (self.meta.restoring.is_empty(), self.meta.keys);
        let step = request
            .step
            .ok_or_else(|| io::Error::other("the log holds a restore step from a newer release"))?;
        match step {
            Step::Begin(_) if idle && keys > 0 => {
                return refuse(&format!(
                    "a backup is restored only into an empty cluster; this one holds {keys} of its own keys"
                ));
            }
            Step::Load(_) | Step::Finish(_) | Step::Abort(_) if idle => {
                return refuse("no restore is under way");
            }
            Step::Abort(_) => return self.unload(),
            _ if !idle && self.meta.restoring != request.backup_id => {
                return refuse(
                    "the cluster holds a part of another backup: finish restoring that one, or run \
                     `neap restore --abort`",
                );
            }
            Step::Begin(taken_at) => {
                // Before any of it is published.
                self.store.restoring.store(true, Ordering::SeqCst);
                self.meta.restoring = Bytes::copy_from_slice(&request.backup_id);
                self.meta.applied = self.meta.applied.max(taken_at) + 1;
            }
            Step::Load(load) => {
                let puts = load
                    .entries
                    .into_iter()
                    .map(|entry| Mutation::put_until(entry.key, entry.value, entry.expires_at));
                return self.mutate(puts.collect());
            }
            Step::Finish(expected) if expected != keys => {
                return refuse(&format!("the backup has {expected} keys, but {keys} were loaded"));
            }
            Step::Finish(_) => self.end_restore(),
        }
        Ok(Ok(self.meta.applied.into()))
    }

    /// Deletes a bounded part of what was loaded.
    fn unload(&mut self) -> io::Result<Result<Timestamp>> {
        let (mut deletes, mut bytes) = (Vec::new(), 0);
        // The tombstones of earlier steps are walked over each time, so the steps are large.
        let flow = self.present_keys(&[KeyRange::all()].into_iter().collect(), |key| {
            bytes += key.len();
            deletes.push(Mutation::delete(key));
            match deletes.len() < limits::RANGE_DELETE_KEYS / 2 && bytes < limits::TXN_BYTES / 2 {
                true => ControlFlow::Continue(()),
                false => ControlFlow::Break(()),
            }
        })?;
        let deleted = self.mutate(deletes)?;
        if flow.is_continue() {
            self.end_restore();
        }
        Ok(deleted)
    }

    fn end_restore(&mut self) {
        self.meta.applied += 1;
        self.meta.watermark = self.meta.applied;
        self.meta.restoring.clear();
    }
}
