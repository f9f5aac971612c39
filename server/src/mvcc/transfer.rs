//! Copies a checkpoint to another store, on an engine of any kind, in bounded memory.
//!
//! The tables go entry by entry, and the receiver builds pages of its own. The journals and the large values
//! keep their offsets and ids, so the links between them hold. Commits and collection go on meanwhile; only
//! the removal of garbage waits.

use std::{io, path::Path, sync::Arc};

use bytes::Bytes;

use super::{
    Store,
    state::{Reader, State, Table},
    walk::{Item, Walk},
    writer::Writer,
};
use crate::{
    pb::{Collected, Manifest, Meta, Record, Records, Span, record::Kind},
    storage::{
        btree::{Access, Entry, Space},
        engine::Engine,
    },
};

pub(crate) struct Export {
    store: Arc<Store>,
    state: Arc<State>,
    /// `None` at the end.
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

    /// The next records; `None` at the end.
    pub fn next_chunk(&mut self) -> io::Result<Option<Records>> {
        let Some(walk) = &mut self.walk else { return Ok(None) };
        self.store.check_sound()?;
        if self.state.meta.dropped {
            return Err(io::Error::other(super::dropped::awaits_copy()));
        }
        let reader =
            Reader { state: &self.state, files: &self.store.files, access: Access::Uncached };
        let mut records = Vec::new();
        let more = walk.step(reader, |item| {
            let record = |kind: Kind, value: &[u8]| Record {
                kind: kind.into(),
                value: Bytes::copy_from_slice(value),
                ..Record::default()
            };
            if let Some(block) = item.block()? {
                let value = reader.files.pager.read(block)?.into();
                records.push(Record { number: block.id, value, ..record(Kind::Value, &[]) });
            }
            records.push(match item {
                Item::Entry(table, Entry { key, stamp, value }) => Record {
                    table: table as u32,
                    key: Bytes::copy_from_slice(key),
                    number: stamp,
                    ..record(Kind::Entry, value)
                },
                Item::Change(body) => record(Kind::History, body),
                Item::Outcomes(body) => record(Kind::Outcomes, body),
            });
            Ok(())
        });
        if !more.inspect_err(|error| self.store.note_damage(error))? {
            self.walk = None;
        }
        Ok(Some(Records { records }))
    }
}

/// Fills a new store from an [`Export`].
pub(crate) struct Import {
    store: Store,
    source: Manifest,
}

fn malformed(what: &str) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, format!("the copy of the state {what}"))
}

impl Import {
    pub fn new(
        engine: Arc<dyn Engine>,
        dir: &Path,
        source: Manifest,
        cache_bytes: u64,
    ) -> io::Result<Self> {
        let empty = |span: Option<Span>| span.map(|span| Span { end: span.start, ..span });
        let manifest = Manifest {
            meta: source.meta.clone(),
            // The peak was that of the sender's files.
            collected: source.collected.map(|collected| Collected { peak_bytes: 0, ..collected }),
            history: empty(source.history),
            outcomes: empty(source.outcomes),
            values: source.values,
            ..Manifest::default()
        };
        Ok(Self { store: Store::create(engine, dir, manifest, cache_bytes)?, source })
    }

    pub fn add(&mut self, chunk: Records) -> io::Result<()> {
        let writer = self.store.writer.get_mut();
        chunk.records.iter().try_for_each(|record| add(writer, record))?;
        writer.bound_journals()
    }

    /// About how much has been added that the disk has yet to be given.
    pub fn unwritten_bytes(&self) -> u64 {
        self.store.writer.lock().to_state().held_bytes + self.store.files.history.unwritten_bytes()
    }

    /// Completes the copy and makes it durable.
    pub fn finish(mut self) -> io::Result<Store> {
        let writer = self.store.writer.get_mut();
        let end = |span: Option<Span>| span.unwrap_or_default().end;
        let expected = (end(self.source.history), end(self.source.outcomes));
        if (writer.state.history.end, writer.state.outcomes.end) != expected {
            return Err(malformed("lacks a part of a journal"));
        }
        writer.state.tokens = writer.reader(Access::Disk).tokens()?;
        self.store.checkpoint()?;
        Ok(self.store)
    }
}

fn add(writer: &mut Writer, record: &Record) -> io::Result<()> {
    let Record { key, value, number, .. } = record;
    let append = |out: &mut Vec<u8>| out.extend_from_slice(value);
    match record.kind() {
        Kind::Entry => {
            let table =
                Table::ALL.get(record.table as usize).filter(|_| u16::try_from(key.len()).is_ok());
            let table = table.ok_or_else(|| malformed("has an entry that fits no table"))?;
            writer.insert(*table, Entry { key, stamp: *number, value })?;
        }
        Kind::Value if *number >= Space::Values.first_id() => {
            writer.files().pager.write_at(*number, value)?;
        }
        Kind::History => writer.state.history.end = writer.files().history.append(append),
        Kind::Outcomes => writer.state.outcomes.end = writer.files().outcomes.append(append),
        Kind::Value | Kind::Format1 => return Err(malformed("has a record of an unknown kind")),
    }
    Ok(())
}
