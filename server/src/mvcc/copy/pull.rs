//! Fills an import by asking for what it lacks, one request at a time.
//!
//! For a stretch of a table, it sends a hash of each entry that it has. The sender says which of them it has too, and
//! adds the entries that are missing. For a stretch of a journal one hash is enough, since journals only grow. A large
//! value is asked for only if the import has no copy of it.

use std::{collections::VecDeque, io};

use bytes::Bytes;

use super::{Import, malformed, table_at};
use crate::{
    mvcc::{
        Store,
        state::Table,
        walk::{Item, LargeValue},
    },
    pb::{
        CopyPart, CopyRequest, Manifest, Record,
        copy_request::{Entries, JournalPart, Kind},
    },
    storage::btree::{Access, Space},
};

/// A request stands for up to this many times the bytes that its answer may have.
const COMPARED_PER_BYTE: usize = 2;
/// An entry counts for at least this much there, which bounds the hashes in a request.
const LEAST_ENTRY_BYTES: usize = 256;

pub(crate) struct Pull {
    pub import: Import,
    /// The table that is being compared, and its first key that has not been. The journals come after the tables.
    table: usize,
    start: Bytes,
    /// Items that have arrived. The first waits for its large value.
    waiting: VecDeque<Record>,
    /// The large values that the last request asked for.
    asked: Vec<LargeValue>,
    done_bytes: u64,
}

impl Pull {
    pub fn new(import: Import) -> Self {
        let (start, waiting, asked) = Default::default();
        Self { import, table: 0, start, waiting, asked, done_bytes: 0 }
    }

    /// Turns to another checkpoint. What has arrived is compared again, and not fetched again.
    pub fn retarget(mut self, source: Manifest) -> io::Result<Self> {
        self.import.set_source(source).map(|()| Self::new(self.import))
    }

    /// About how much of the checkpoint the import is known to have.
    pub fn done_bytes(&self) -> u64 {
        self.done_bytes
    }

    /// The next request, for an answer of about `most_bytes`; `None` once the import is complete. If a request gets no
    /// answer, this makes another.
    pub fn next_request(&mut self, most_bytes: u32) -> io::Result<Option<CopyRequest>> {
        let (seed, bytes) = (rand::random(), most_bytes as usize);
        let kind = self.noting_damage(|pull| match Table::ALL.get(pull.table) {
            _ if !pull.waiting.is_empty() => pull.ask_for_values(bytes).map(Some),
            Some(&table) => pull.ask_for_entries(table, seed, bytes).map(Some),
            None => pull.ask_for_journal(seed, bytes),
        })?;
        Ok(kind.map(|kind| CopyRequest { copy: 0, seed, most_bytes, kind: Some(kind) }))
    }

    /// Takes the answer to the last request.
    pub fn take(&mut self, request: CopyRequest, part: CopyPart) -> io::Result<()> {
        self.noting_damage(|pull| {
            match request.kind {
                Some(Kind::Entries(asked)) => pull.take_entries(asked, part)?,
                Some(Kind::Journal(asked)) => pull.take_journal(asked, part)?,
                _ => pull.take_values(part)?,
            }
            while let Some(record) = pull.waiting.front() {
                let item = Item::in_record(record)?;
                if !pull.import.put(item)? {
                    break;
                }
                pull.done_bytes += item.bytes()? as u64;
                pull.waiting.pop_front();
            }
            pull.import.write_journals()
        })
    }

    pub fn finish(self) -> io::Result<Store> {
        self.import.finish()
    }

    /// Damage that a successor meets is most likely in the pages that it shares.
    fn noting_damage<T>(&mut self, step: impl FnOnce(&mut Self) -> io::Result<T>) -> io::Result<T> {
        step(self).inspect_err(|error| {
            self.import.predecessor().inspect(|store| store.note_damage(error));
        })
    }

    fn ask_for_entries(&self, table: Table, seed: u64, most_bytes: usize) -> io::Result<Kind> {
        let Import { tables, pager, .. } = &self.import;
        let mut own = tables[table as usize].range(pager, Access::Disk, &self.start, &[]);
        let (mut hashes, mut bytes) = (Vec::new(), 0);
        let end = loop {
            match own.next()? {
                None => break Bytes::new(),
                Some(entry) if bytes > COMPARED_PER_BYTE * most_bytes => {
                    break entry.key.to_vec().into();
                }
                Some(entry) => {
                    let item = Item::Entry(table, entry);
                    bytes += item.own_bytes().max(LEAST_ENTRY_BYTES);
                    hashes.push(item.hash(seed)?);
                }
            }
        };
        Ok(Kind::Entries(Entries { table: table as u32, start: self.start.clone(), end, hashes }))
    }

    fn take_entries(&mut self, asked: Entries, part: CopyPart) -> io::Result<()> {
        let (table, pager) = (table_at(asked.table)?, self.import.pager.clone());
        let end = if part.rest.is_empty() { asked.end } else { part.rest };
        let mut own =
            self.import.tables[table as usize].range(&pager, Access::Disk, &asked.start, &end);
        let mut gone = Vec::new();
        for place in 0..asked.hashes.len() {
            let Some(entry) = own.next()? else { break };
            if part.kept.get(place / 8).is_some_and(|bits| bits >> (place % 8) & 1 == 1) {
                self.done_bytes += Item::Entry(table, entry).bytes()? as u64;
            } else if part.records.binary_search_by(|record| record.key[..].cmp(entry.key)).is_err()
            {
                gone.push(entry.key.to_vec());
            }
        }
        drop(own);
        gone.iter().try_for_each(|key| self.import.remove(table, key))?;
        self.waiting = part.records.into();
        self.table += usize::from(end.is_empty());
        self.start = end;
        Ok(())
    }

    fn ask_for_journal(&mut self, seed: u64, most_bytes: usize) -> io::Result<Option<Kind>> {
        let Import { journals, values, source, .. } = &mut self.import;
        for (place, (new, wanted)) in journals.iter_mut().zip(source.journal_offsets()).enumerate()
        {
            let start = new.offsets.end;
            if start >= wanted.end {
                continue;
            }
            let (hash, end) = match new.next_donated(values)? {
                Some(donated) if donated == start => {
                    let most = start + (COMPARED_PER_BYTE * most_bytes) as u64;
                    new.hash_donated(most.min(wanted.end), seed)
                        .map(|(hash, end)| (Some(hash), end))?
                }
                later => (None, later.unwrap_or(wanted.end)),
            };
            return Ok(Some(Kind::Journal(JournalPart {
                is_outcomes: place == 1,
                start,
                end,
                hash,
            })));
        }
        Ok(None)
    }

    fn take_journal(&mut self, asked: JournalPart, part: CopyPart) -> io::Result<()> {
        let Import { journals, values, .. } = &mut self.import;
        let new = &mut journals[usize::from(asked.is_outcomes)];
        match (asked.hash, part.records.is_empty()) {
            (Some(_), true) => self.done_bytes += new.copy_donated(asked.end)? as u64,
            (Some(_), false) => drop(new.reject_donor(values)?),
            (None, true) => return Err(malformed("lacks a part of a journal")),
            (None, false) => {}
        }
        self.waiting = part.records.into();
        Ok(())
    }

    fn ask_for_values(&mut self, most_bytes: usize) -> io::Result<Kind> {
        let mut bytes = 0;
        self.asked.clear();
        for record in &self.waiting {
            let value = Item::in_record(record)?.large_value()?;
            if let Some(lacking) = value.filter(|&value| !self.import.values.has(value)) {
                self.asked.push(lacking);
                bytes += lacking.block.len as usize;
            }
            if bytes > most_bytes {
                break;
            }
        }
        Ok(Kind::Values(self.asked.iter().flat_map(|value| value.block.encode()).collect()))
    }

    fn take_values(&mut self, part: CopyPart) -> io::Result<()> {
        let mut records = part.records.into_iter();
        for wanted in self.asked.drain(..) {
            let record = records.next().filter(|record| !record.value.is_empty());
            let own = record.map(|record| self.import.pager.write(Space::Values, &record.value));
            let own = own.transpose()?.filter(|own| own.is_copy_of(wanted.block));
            self.import
                .values
                .add(wanted.name, own.ok_or_else(|| malformed("lacks a large value"))?);
        }
        Ok(())
    }
}
