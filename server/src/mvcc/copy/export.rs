//! The sending side of a copy.

use std::{collections::HashMap, io, sync::Arc};

use super::{malformed, table_at};
use crate::{
    mvcc::{
        Store,
        changes::READ_BYTES,
        dropped::awaits_copy,
        state::{Reader, State},
        walk::{Item, Walk},
    },
    pb::{
        CopyPart, CopyRequest, Manifest, Meta, Record, Records,
        copy_request::{Entries, JournalPart, Kind},
        record,
    },
    storage::btree::{Access, BlockRef},
};

/// A checkpoint, kept for as long as this is.
#[derive(Clone)]
pub(crate) struct Export {
    store: Arc<Store>,
    state: Arc<State>,
    /// How far [`Export::next_chunk`] has got; `None` at the end.
    walk: Option<Walk>,
}

impl Store {
    /// The last checkpoint.
    pub fn export(self: &Arc<Self>) -> Export {
        Export { store: self.clone(), state: self.last_checkpoint(), walk: Some(Walk::default()) }
    }
}

impl Export {
    pub fn meta(&self) -> &Meta {
        &self.state.meta
    }

    pub fn manifest(&self) -> Manifest {
        self.state.manifest()
    }

    pub fn store(&self) -> Arc<Store> {
        self.store.clone()
    }

    /// Fails if the state cannot be copied.
    pub fn check(&self) -> io::Result<()> {
        self.store.check_sound()?;
        if self.state.meta.dropped { Err(io::Error::other(awaits_copy())) } else { Ok(()) }
    }

    fn read<T>(&self, read: impl FnOnce(Reader) -> io::Result<T>) -> io::Result<T> {
        self.check()?;
        read(Reader { state: &self.state, files: &self.store.files, access: Access::Uncached })
            .inspect_err(|error| self.store.note_damage(error))
    }

    /// The next records of the whole; `None` at the end. A large value comes just before the item that refers to it.
    pub fn next_chunk(&mut self) -> io::Result<Option<Records>> {
        let Some(mut walk) = self.walk.clone() else { return Ok(None) };
        let mut records = Vec::new();
        let more = self.read(|reader| {
            walk.step(reader, |item| {
                if let Some(value) = item.large_value()? {
                    records.push(reader.value_record(value.block)?);
                }
                records.push(item.to_record());
                Ok(())
            })
        })?;
        self.walk = more.then_some(walk);
        Ok(Some(Records { records }))
    }

    /// Answers one request of a [`Pull`](super::Pull).
    pub fn answer(&self, request: &CopyRequest) -> io::Result<CopyPart> {
        let (seed, most_bytes) = (request.seed, request.most_bytes as usize);
        self.read(|reader| match request.kind.as_ref() {
            Some(Kind::Entries(wanted)) => reader.lacking_entries(wanted, seed, most_bytes),
            Some(Kind::Journal(wanted)) => reader.journal_part(wanted, seed, most_bytes),
            Some(Kind::Values(blocks)) => {
                let blocks = blocks.chunks_exact(BlockRef::BYTES);
                let records = blocks.map(|block| reader.value_record(BlockRef::decode(block)?));
                Ok(CopyPart { records: records.collect::<io::Result<_>>()?, ..CopyPart::default() })
            }
            None => Err(malformed("was asked for something unknown")),
        })
    }
}

impl Reader<'_> {
    fn value_record(self, block: BlockRef) -> io::Result<Record> {
        let (kind, value) = (record::Kind::Value.into(), self.files.pager.read(block)?.into());
        Ok(Record { kind, number: block.id, value, ..Record::default() })
    }

    fn lacking_entries(
        self,
        wanted: &Entries,
        seed: u64,
        most_bytes: usize,
    ) -> io::Result<CopyPart> {
        let table = table_at(wanted.table)?;
        let held: HashMap<_, _, foldhash::fast::FixedState> =
            wanted.hashes.iter().copied().zip(0_usize..).collect();
        let (mut part, mut bytes) = (CopyPart::default(), 0);
        let mut kept = vec![0; wanted.hashes.len().div_ceil(8)];
        let mut entries = self.range(table, &wanted.start, &wanted.end);
        while let Some(entry) = entries.next()? {
            if bytes > most_bytes {
                part.rest = entry.key.to_vec().into();
                break;
            }
            let item = Item::Entry(table, entry);
            match held.get(&item.hash(seed)?) {
                Some(place) => kept[place / 8] |= 1 << (place % 8),
                None => {
                    bytes += size_of::<Record>() / 2 + item.own_bytes();
                    part.records.push(item.to_record());
                }
            }
        }
        Ok(CopyPart { kept: kept.into(), ..part })
    }

    fn journal_part(
        self,
        wanted: &JournalPart,
        seed: u64,
        most_bytes: usize,
    ) -> io::Result<CopyPart> {
        let place = usize::from(wanted.is_outcomes);
        let valid = self.state.journal_offsets()[place].clone();
        if !valid.contains(&wanted.start) {
            return Err(malformed("has no such part of a journal"));
        }
        let offsets = wanted.start..wanted.end.min(valid.end);
        let read =
            || self.files.journals()[place].records(offsets.clone(), self.access, READ_BYTES);
        if let Some(held) = wanted.hash {
            let (mut records, mut hash) = (read(), seed);
            while let Some(record) = records.next()? {
                hash = Item::in_journal(place, &record).hash(hash)?;
            }
            if hash == held {
                return Ok(CopyPart::default());
            }
        }
        let (mut records, mut part, mut bytes) = (read(), CopyPart::default(), 0);
        while bytes <= most_bytes
            && let Some(record) = records.next()?
        {
            bytes += size_of::<Record>() / 2 + record.len();
            part.records.push(Item::in_journal(place, &record).to_record());
        }
        Ok(part)
    }
}
