//! One journal of an import. It is written anew, in order, from what arrives and from its *donors*: the journals of
//! the receiver's own store and of earlier attempts.
//!
//! Each reference to a large value has one owner. So a donor's record is either copied, or its value is released.

use std::{collections::VecDeque, io, ops::Range, path::Path, sync::Arc};

use super::values::SpareValues;
use crate::{
    mvcc::{changes::READ_BYTES, walk::Item},
    storage::{btree::Access, journal::Journal},
};

type Part = (Arc<Journal>, Range<u64>);

pub(super) struct NewJournal {
    /// Its place in [`Files::journals`](crate::mvcc::state::Files::journals).
    place: usize,
    pub journal: Arc<Journal>,
    pub offsets: Range<u64>,
    /// Each with the offsets that have been neither copied nor released, in order.
    donors: VecDeque<Part>,
}

impl NewJournal {
    pub fn create(place: usize, dir: &Path, start: u64) -> io::Result<Self> {
        let journal = Arc::new(Journal::open(dir, start..start)?);
        journal.keep(false);
        Ok(Self { place, journal, offsets: start..start, donors: VecDeque::new() })
    }

    pub fn add_donor(&mut self, journal: Arc<Journal>, offsets: Range<u64>) {
        self.donors.extend((!offsets.is_empty()).then_some((journal, offsets)));
    }

    /// Begins again in `dir`, with all that it has so far as a donor.
    pub fn restart(&mut self, dir: &Path, start: u64) -> io::Result<()> {
        let old = std::mem::replace(self, Self::create(self.place, dir, start)?);
        self.add_donor(old.journal, old.offsets);
        self.donors.extend(old.donors);
        Ok(())
    }

    pub fn append(&mut self, record: &[u8]) {
        self.offsets.end = self.journal.append(|out| out.extend_from_slice(record));
    }

    /// Releases the donors' records that lie before its own end, and returns where the next one begins.
    pub fn next_donated(&mut self, values: &mut SpareValues) -> io::Result<Option<u64>> {
        let (place, end) = (self.place, self.offsets.end);
        while let Some((_, unused)) = self.donors.front() {
            if unused.start >= end {
                return Ok(Some(unused.start));
            }
            let passed =
                self.consume(end, |record| values.release(Item::in_journal(place, record)))?;
            // A record that spans the end shows a journal that is laid out differently, and so is of no use.
            if passed > end && self.donors.front().is_some_and(|(_, unused)| unused.start == passed)
            {
                self.reject_donor(values)?;
            }
        }
        Ok(None)
    }

    /// Hashes the first donor's records that begin before `end`. Returns the hash, and where they end.
    pub fn hash_donated(&self, end: u64, seed: u64) -> io::Result<(u64, u64)> {
        let (journal, unused) = &self.donors[0];
        let offsets = unused.start..unused.end.min(end);
        let (mut records, mut hash) = (journal.records(offsets, Access::Once, READ_BYTES), seed);
        while let Some(record) = records.next()? {
            hash = Item::in_journal(self.place, &record).hash(hash)?;
        }
        Ok((hash, records.offset()))
    }

    /// Appends the first donor's records up to `end`. Returns their size with their large values.
    pub fn copy_donated(&mut self, end: u64) -> io::Result<usize> {
        let (place, journal, mut bytes) = (self.place, self.journal.clone(), 0);
        self.offsets.end = self.consume(end, |record| {
            journal.append(|out| out.extend_from_slice(record));
            Item::in_journal(place, record).bytes().map(|more| bytes += more)
        })?;
        Ok(bytes)
    }

    /// Releases all that is left of the first donor. Returns false if there is none.
    pub fn reject_donor(&mut self, values: &mut SpareValues) -> io::Result<bool> {
        let (place, has_donor) = (self.place, !self.donors.is_empty());
        if has_donor {
            self.consume(u64::MAX, |record| values.release(Item::in_journal(place, record)))?;
        }
        Ok(has_donor)
    }

    /// Takes the records that begin before `end` from the first donor, and returns where they end.
    fn consume(
        &mut self,
        end: u64,
        mut take: impl FnMut(&[u8]) -> io::Result<()>,
    ) -> io::Result<u64> {
        let (journal, unused) = &mut self.donors[0];
        let mut records =
            journal.records(unused.start..unused.end.min(end), Access::Once, READ_BYTES);
        while let Some(record) = records.next()? {
            take(&record)?;
        }
        let passed = records.offset();
        unused.start = passed;
        self.donors.pop_front_if(|(_, unused)| unused.is_empty());
        Ok(passed)
    }
}
