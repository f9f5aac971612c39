//! Loads a backup into an empty store, in many commits that count as one.
//!
//! From the first step to the last, the store names the backup and serves nothing else. The last step
//! raises the watermark over the loading. So no read ever sees a part of a backup.

use std::{collections::BTreeMap, io, ops::ControlFlow};

use bytes::Bytes;
use neap_proto::{
    Error, KeyRange, Result, Timestamp, limits,
    v1::{
        Entry, RestoreRequest,
        restore_request::{Load, Step},
    },
};

use super::{
    Store, apply::Applier, effects::Effects, state::State, version::Attributes,
    well_formed::unknown, writer::NewVersion,
};

pub(crate) fn unfinished() -> Error {
    Error::unavailable(
        "a restore has begun and not finished. If it was interrupted, run `neap restore` again with \
         the same file, or `neap restore --abort`",
    )
}

impl Store {
    pub fn is_restoring(&self) -> bool {
        !self.published.read().meta.restoring.is_empty()
    }
}

impl State {
    pub(super) fn check_whole(&self) -> Result<()> {
        if self.meta.dropped {
            return Err(super::dropped::awaits_copy());
        }
        if self.meta.restoring.is_empty() { Ok(()) } else { Err(unfinished()) }
    }
}

impl Applier<'_> {
    pub(super) fn restore(&mut self, request: &RestoreRequest) -> io::Result<Result<Timestamp>> {
        let refuse = |why: &str| Ok(Err(Error::invalid(why)));
        let (idle, keys) = (self.meta().restoring.is_empty(), self.meta().keys);
        let Some(step) = &request.step else { return Ok(Err(unknown("restore step"))) };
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
            _ if !idle && self.meta().restoring != request.backup_id => {
                return refuse(
                    "the cluster holds a part of another backup: finish restoring that one, or run \
                     `neap restore --abort`",
                );
            }
            Step::Begin(taken_at) => {
                self.meta().restoring = Bytes::copy_from_slice(&request.backup_id);
                self.meta().applied = self.meta().applied.max(*taken_at);
                self.meta().tick();
            }
            Step::Load(load) => return self.load(load),
            Step::Finish(expected) if *expected != keys => {
                return refuse(&format!("the backup has {expected} keys, but {keys} were loaded"));
            }
            Step::Finish(_) => self.end_restore(),
        }
        Ok(Ok(self.meta().applied.into()))
    }

    fn load(&mut self, Load { entries, leases }: &Load) -> io::Result<Result<Timestamp>> {
        if let Err(error) = self.load_leases(leases)? {
            return Ok(Err(error));
        }
        let applied = self.meta().applied;
        let version =
            |&Entry { ref key, ref value, expires_at, created, writes, lease, .. }| {
                // No key can have been created after the backup was taken.
                let created = if created <= applied { created } else { 0 };
                let attributes =
                    Attributes { expires_at, created, writes: writes.max(1), lease: lease.into() };
                (key.clone(), NewVersion { value: Some(value.clone()), attributes })
            };
        let writes: BTreeMap<_, _> = entries.iter().map(version).collect();
        let effects = Effects { writes: writes.into_iter().collect(), ranges: Vec::new() };
        match self.reader().refusal_by_leases(&effects, None)? {
            Some(error) => Ok(Err(error)),
            None => self.take_effect(effects).map(Ok),
        }
    }

    /// Deletes a bounded part of what was loaded.
    fn unload(&mut self) -> io::Result<Result<Timestamp>> {
        let (mut deletes, mut bytes) = (Vec::new(), 0);
        let flow = self.reader().present_keys(&[KeyRange::all()].into_iter().collect(), |key| {
            bytes += key.len();
            deletes.push((key, NewVersion::default()));
            match deletes.len() < limits::RANGE_DELETE_KEYS / 2 && bytes < limits::TXN_BYTES / 2 {
                true => ControlFlow::Continue(()),
                false => ControlFlow::Break(()),
            }
        })?;
        let deleted = self.take_effect(Effects { writes: deletes, ranges: Vec::new() })?;
        if flow.is_continue() {
            self.end_restore();
        }
        Ok(Ok(deleted))
    }

    fn end_restore(&mut self) {
        let meta = self.meta();
        meta.tick();
        meta.watermark = meta.applied;
        meta.restoring.clear();
    }
}
