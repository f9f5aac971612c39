//! Loads a backup into an empty store, in many commits that count as one.
//!
//! From the first step to the last, the store names the backup and serves nothing else. The last step
//! raises the watermark over the loading. So no read ever sees a part of a backup.
//!
//! The keys of an etcd cluster are loaded the same way, and its later revisions are then [replayed](super::replay).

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
    Store,
    apply::Applier,
    effects::Effects,
    revisions::derived,
    state::{LOGICAL_BITS, State},
    version::Attributes,
    well_formed::{HIGHEST_REVISION, unknown},
    writer::NewVersion,
};
use crate::pb::EtcdImport;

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
        let (is_counting, revision) = (self.meta().revisions.is_some(), self.meta().revision());
        let Some(step) = &request.step else { return Ok(Err(unknown("restore step"))) };
        match step {
            // The last release takes these for a step of an unknown kind.
            Step::BeginImport(_) | Step::Replay(_) | Step::LoadFeeds(_) if !is_counting => {
                return Ok(Err(unknown("restore step")));
            }
            Step::Replay(replay) => return self.replay(&request.backup_id, replay),
            Step::Begin(_) | Step::BeginImport(_) if idle && keys > 0 => {
                let what = if let Step::Begin(_) = step {
                    "a backup is restored"
                } else {
                    "etcd's keys are imported"
                };
                return refuse(&format!(
                    "{what} only into an empty cluster; this one holds {keys} of its own keys"
                ));
            }
            Step::Load(_) | Step::LoadFeeds(_) | Step::Finish(_) | Step::Abort(_) if idle => {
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
                self.meta().applied = self.meta().applied.max(*taken_at);
                let reached =
                    highest_revision_since(*taken_at, request.revision, self.meta().applied);
                self.begin_restore(
                    &request.backup_id,
                    if is_counting { reached.max(revision) + 1 } else { 0 },
                )?;
            }
            Step::BeginImport(base) if *base < revision => {
                return refuse(&format!(
                    "this cluster is at revision {revision} already, so it cannot take etcd's revision {base}. Import into a new cluster"
                ));
            }
            Step::BeginImport(base) => {
                self.begin_restore(&request.backup_id, *base)?;
                let source = self.meta().restoring.clone();
                self.meta().import =
                    Some(EtcdImport { source, revision: *base, exclusive_until: 0 });
            }
            Step::Load(load) => return self.load(load),
            Step::LoadFeeds(loaded) => {
                if let Err(error) = self.load_feeds(&loaded.feeds)? {
                    return Ok(Err(error));
                }
            }
            Step::Finish(expected) if *expected != keys => {
                return refuse(&format!("the backup has {expected} keys, but {keys} were loaded"));
            }
            Step::Finish(_) => {
                let revision = self.meta().restoring_revision.max(revision);
                self.end_restore(revision)?;
                self.resume_loaded_feeds()?;
                self.extend_import();
            }
        }
        Ok(Ok(self.meta().applied.into()))
    }

    fn begin_restore(&mut self, id: &[u8], revision: u64) -> io::Result<()> {
        let meta = self.meta();
        (meta.restoring, meta.restoring_revision, meta.import) =
            (Bytes::copy_from_slice(id), revision, None);
        meta.tick();
        self.expire_feeds_for_restore()
    }

    fn load(&mut self, Load { entries, leases }: &Load) -> io::Result<Result<Timestamp>> {
        if let Err(error) = self.load_leases(leases)? {
            return Ok(Err(error));
        }
        let (applied, newest_revision) = (self.meta().applied, self.meta().restoring_revision);
        let version = |entry: &Entry| {
            // No key can have been created or written after the backup was taken.
            let up_to = |number: u64, bound| if number <= bound { number } else { 0 };
            let created = up_to(entry.created, applied);
            let attributes = Attributes {
                expires_at: entry.expires_at,
                created,
                writes: if created == 0 { 0 } else { entry.writes.max(1) },
                lease: entry.lease.into(),
                mod_revision: up_to(entry.mod_revision, newest_revision),
                create_revision: match up_to(entry.create_revision, newest_revision) {
                    0 => derived::revision(created),
                    known => known,
                },
            };
            (entry.key.clone(), NewVersion { value: Some(entry.value.clone()), attributes })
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
            let revision = self.meta().revision();
            self.meta().import = None;
            self.remove_all_feeds()?;
            self.end_restore(revision)?;
        }
        Ok(Ok(deleted))
    }

    fn end_restore(&mut self, revision: u64) -> io::Result<()> {
        let meta = self.meta();
        meta.watermark = meta.tick();
        (meta.restoring, meta.restoring_revision) = Default::default();
        self.writer.restart_revisions(revision)
    }
}

/// A bound on the revision that a cluster has reached by `now`, if it was at `revision` at `taken_at`. A backup of the
/// last release has no revision, which was then derived from its timestamp.
fn highest_revision_since(taken_at: u64, revision: u64, now: u64) -> u64 {
    let revision =
        if revision == 0 { derived::revision(taken_at) } else { revision.min(HIGHEST_REVISION) };
    // A millisecond has no more timestamps than this, and so no more commits.
    let elapsed_ms = Timestamp::from(now).unix_ms() - Timestamp::from(taken_at).unix_ms();
    revision + ((elapsed_ms + 1) << LOGICAL_BITS)
}
