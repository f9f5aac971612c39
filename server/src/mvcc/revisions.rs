//! Revisions, which are what etcd's API has in place of timestamps.
//!
//! Each commit that changes a key gets the revision after the last one. A new store is at revision 1.
//!
//! ```text
//! timestamp   10    11    12    13        20    21
//! commit      put   put   failed compare  put   delete
//! revision    2     3     3     3         4     5
//! ```
//!
//! A version stores its own revisions. To get from any timestamp to its revision and back, a table has the first commit
//! of each *run*, in which both numbers rise by one: here (2, 10) and (4, 20). The commits of one batch are mostly one run.
//! Revisions and timestamps rise together, so the table is searched by key for the one and by stamp for the other.
//!
//! Before the switch to protocol 3 nothing is counted, and revisions are [derived](derived) from timestamps. The count
//! goes on from the derived revision of the switch.

use std::io;

use neap_proto::{Result, Timestamp};

use super::{
    Store,
    read::cached,
    state::{Reader, Table, split_number},
    writer::Writer,
};
use crate::{
    pb::{Meta, Revisions},
    storage::{
        btree::{Access, Entry},
        damage::damaged,
    },
};

/// The revisions of protocol 2: `(milliseconds since 2020) << 12 | logical`.
pub(crate) mod derived {
    use neap_proto::Timestamp;

    use crate::{mvcc::state::LOGICAL_BITS, pb::test::Interval};

    pub(super) const EPOCH_MS: u64 = 1_577_836_800_000;
    const LAST_LOGICAL: u64 = (1 << LOGICAL_BITS) - 1;

    /// 0 only for timestamp 0. Commits of protocol 1 may share the last revision of their millisecond.
    pub fn revision(timestamp: u64) -> u64 {
        let time = Timestamp::from(timestamp);
        let logical = LAST_LOGICAL.min(time.logical().into());
        let since_epoch = time.unix_ms().checked_sub(EPOCH_MS);
        since_epoch.map_or(0, |ms| ms << LOGICAL_BITS | logical).max((timestamp != 0).into())
    }

    /// The timestamps that have this revision.
    pub fn timestamps(revision: u64) -> Interval {
        let least = revision.checked_sub(1).map_or(0, |before| last(before).saturating_add(1));
        Interval { least, most: last(revision) }
    }

    fn last(revision: u64) -> u64 {
        let first = Timestamp::from_unix_ms(EPOCH_MS + (revision >> LOGICAL_BITS)).get();
        match revision & LAST_LOGICAL {
            _ if revision == 0 => 0,
            LAST_LOGICAL => first | u64::from(u16::MAX),
            logical => first | logical,
        }
    }
}

impl Meta {
    /// The revision at the applied timestamp.
    pub(super) fn revision(&self) -> u64 {
        self.revisions.map_or_else(|| derived::revision(self.applied), |counted| counted.newest)
    }
}

impl Store {
    /// The applied timestamp, and the revision at it.
    pub fn newest(&self) -> (Timestamp, u64) {
        let meta = &self.published.read().meta;
        (meta.applied.into(), meta.revision())
    }

    /// The highest revision that etcd's `Compact` has been called with; 0 if none.
    pub fn compacted(&self) -> u64 {
        let meta = &self.published.read().meta;
        derived::revision(meta.read_floor)
            .max(meta.revisions.map_or(0, |counted| counted.compacted))
    }

    /// The revision of the last commit up to `snapshot` that changed a key. Returns `None` if it needs the disk and
    /// `access` forbids that.
    pub fn revision_at(&self, snapshot: Timestamp, access: Access) -> Result<Option<u64>> {
        let find = |reader: Reader| cached(reader.revision_at(snapshot.get()));
        match access {
            // While the lock is held, and no clone, the next apply can change pages in place.
            Access::Memory => self.read(&self.published.read(), snapshot, access, find),
            _ => self.read(&self.state(), snapshot, access, find),
        }
    }

    /// The last applied timestamp whose revision is no higher than this. It has expired only if a later revision is at
    /// or below the watermark. Returns `None` if it needs the disk and `access` forbids that.
    pub fn snapshot_of(&self, revision: u64, access: Access) -> Result<Option<Timestamp>> {
        let state = self.state();
        let find = |reader: Reader| cached(reader.snapshot_of(revision));
        let found = self.read(&state, state.meta.applied.into(), access, find)?;
        found.map(|at| self.read(&state, at.into(), access, |_| Ok(at.into()))).transpose()
    }
}

/// The first commit of a run.
#[derive(Clone, Copy)]
struct Run {
    revision: u64,
    timestamp: u64,
}

impl Run {
    fn in_entry(entry: Option<Entry>) -> io::Result<Option<Self>> {
        let run = |entry: Entry| {
            Ok(Self { revision: split_number(entry.key)?.0, timestamp: entry.stamp })
        };
        entry.map(run).transpose()
    }
}

impl Reader<'_> {
    /// The last run that starts below this revision.
    fn run_before(self, revision: u64) -> io::Result<Option<Run>> {
        let end = revision.to_be_bytes();
        Run::in_entry(self.range(Table::Revisions, &[], &end).reverse(true).next()?)
    }

    /// The run that the last change up to `timestamp` belongs to, and the first revision after that run.
    fn run_at(self, timestamp: u64) -> io::Result<(Option<Run>, u64)> {
        let next =
            Run::in_entry(self.range(Table::Revisions, &[], &[]).later_than(timestamp).next()?)?;
        let end = next.map_or(self.state.meta.revision() + 1, |next| next.revision);
        Ok((self.run_before(end)?, end))
    }

    fn revision_at(self, snapshot: u64) -> io::Result<u64> {
        match self.state.meta.revisions {
            Some(counted) if snapshot >= counted.newest_at => Ok(counted.newest),
            Some(counted) if snapshot >= counted.counted_after => {
                let (run, end) = self.run_at(snapshot)?;
                let run = run.ok_or_else(|| damaged(format_args!("{snapshot} has no revision")))?;
                Ok((end - 1).min(run.revision.saturating_add(snapshot - run.timestamp)))
            }
            _ => Ok(derived::revision(snapshot)),
        }
    }

    /// The result is below the watermark if the revision has been collected.
    fn snapshot_of(self, revision: u64) -> io::Result<u64> {
        let meta = &self.state.meta;
        if revision >= meta.revision() {
            return Ok(meta.applied);
        }
        let counted_after = meta.revisions.map_or(u64::MAX, |counted| counted.counted_after);
        if revision < derived::revision(counted_after) {
            return Ok(derived::timestamps(revision).most);
        }
        let next = revision + 1;
        let run = self.run_before(next + 1)?;
        Ok(run.map_or(0, |run| (run.timestamp + (next - run.revision)).saturating_sub(1)))
    }

    /// The key below which no run is needed to read at or above the watermark.
    pub(super) fn collectable_runs_end(self) -> io::Result<[u8; 8]> {
        let needed = self.run_at(self.state.meta.watermark)?.0;
        Ok(needed.map_or(0, |run| run.revision).to_be_bytes())
    }
}

impl Writer {
    /// Starts the count, unless it has started.
    pub(super) fn count_revisions(&mut self) -> io::Result<()> {
        let meta = &mut self.state.meta;
        if meta.revisions.is_some() {
            return Ok(());
        }
        let (first, now) = (meta.revision().max(1), meta.applied);
        meta.revisions = Some(Revisions { counted_after: now, ..Revisions::default() });
        self.restart_revisions(first)
    }

    /// Makes `revision` that of the applied timestamp, with nothing before it. The caller raises the watermark to here.
    pub(super) fn restart_revisions(&mut self, revision: u64) -> io::Result<()> {
        while let Some(run) = self.reader(Access::Disk).run_before(u64::MAX)? {
            self.remove(Table::Revisions, &run.revision.to_be_bytes())?;
        }
        self.reach_revision(revision, self.state.meta.applied, true)
    }

    /// The revision of the commit at `timestamp`, which is being written and changes a key.
    pub(super) fn revise(&mut self, timestamp: u64) -> io::Result<u64> {
        let meta = &self.state.meta;
        match meta.revisions {
            None => Ok(derived::revision(timestamp)),
            // A restore counts as one commit, at its end.
            Some(_) if !meta.restoring.is_empty() => Ok(meta.restoring_revision),
            Some(Revisions { newest, newest_at, .. }) if newest_at == timestamp => Ok(newest),
            Some(Revisions { newest, newest_at, .. }) => {
                self.reach_revision(newest + 1, timestamp, timestamp != newest_at + 1)?;
                Ok(newest + 1)
            }
        }
    }

    fn reach_revision(
        &mut self,
        revision: u64,
        timestamp: u64,
        starts_run: bool,
    ) -> io::Result<()> {
        let Some(counted) = &mut self.state.meta.revisions else { return Ok(()) };
        (counted.newest, counted.newest_at) = (revision, timestamp);
        self.add_to_digest(&[], &[revision]);
        if !starts_run {
            return Ok(());
        }
        self.insert(
            Table::Revisions,
            Entry { key: &revision.to_be_bytes(), stamp: timestamp, value: &[] },
        )
    }
}

#[cfg(test)]
mod tests {
    use super::{derived::*, *};
    use crate::pb::test::Interval;

    #[test]
    fn each_timestamp_lies_in_its_derived_revision_and_in_no_other() {
        let in_2089 = 3_755_289_600_000;
        for ms in [0, 5, EPOCH_MS - 1, EPOCH_MS, EPOCH_MS + 1, 1_798_000_000_000, in_2089] {
            for logical in [0, 1, 2, 4094, 4095, 4096, 65_535] {
                let timestamp = Timestamp::from_unix_ms(ms).get() + logical;
                let own = revision(timestamp);
                let Interval { least, most } = timestamps(own);
                assert!((least..=most).contains(&timestamp) && own < 1 << 53, "{timestamp}");
                assert_eq!([least, most, most + 1].map(revision), [own, own, own + 1]);
                assert!(least == most || logical >= 4095 || ms <= EPOCH_MS);
            }
        }
        assert_eq!(timestamps(i64::MAX as u64).most, u64::MAX);
    }
}
