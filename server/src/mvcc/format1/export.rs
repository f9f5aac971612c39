//! Turns a checkpoint into format-1 records, for a replica that has not been upgraded. It takes them in any
//! order.

use std::io;

use bytes::Bytes;
use prost::Message;

use super::keys;
use crate::{
    mvcc::{
        self,
        changes::Change,
        outcomes,
        state::{Reader, Table, split_number, time_key},
        version::Stored,
        walk::Item,
    },
    pb::{self, ChangeBlock, OutcomeBlock, Record, Records},
};

pub(crate) struct Export {
    export: mvcc::Export,
    chunks: u32,
}

#[derive(Default)]
struct Chunk {
    records: Vec<Record>,
    changes: Vec<pb::Change>,
}

impl Export {
    /// It fails once the cluster has switched to what format 1 cannot hold.
    pub fn new(export: mvcc::Export) -> io::Result<Self> {
        match export.meta().protocol {
            0 => Ok(Self { export, chunks: 0 }),
            _ => Err(io::Error::other("the node runs a release that is too old for this cluster")),
        }
    }

    /// The next records; `None` at the end.
    pub fn next_chunk(&mut self) -> io::Result<Option<Records>> {
        let (mut chunk, first) = (Chunk::default(), self.chunks == 0);
        if first {
            let state = self.export.state();
            chunk.push(keys::TOKENS, state.tokens.encode_to_vec());
            chunk.push(keys::COLLECTED, state.collected.encode_to_vec());
        }
        if !self.export.step(|reader, item| chunk.add(reader, item))? {
            return Ok(None);
        }
        if let Some(last) = chunk.changes.last() {
            let key = [&[keys::CHANGES][..], &time_key(last.timestamp, self.chunks)].concat();
            let changes = std::mem::take(&mut chunk.changes);
            chunk.push(&key, ChangeBlock { changes }.encode_to_vec());
        }
        self.chunks += 1;
        Ok(Some(Records { records: chunk.records }))
    }
}

impl Chunk {
    fn push(&mut self, key: &[u8], value: Vec<u8>) {
        let (key, value) = (Bytes::copy_from_slice(key), value.into());
        self.records.push(Record { key, value, ..Record::default() });
    }

    fn add(&mut self, reader: Reader, item: Item) -> io::Result<()> {
        match item {
            Item::Entry(Table::Live, entry) => {
                let version = Stored::in_entry(entry)?;
                if let at @ 1.. = version.attributes.expires_at {
                    self.push(&keys::expiry(at, version.timestamp, entry.key), entry.key.into());
                }
                self.add_version(reader, entry.key, version)?;
            }
            Item::Entry(Table::DeletedRanges, entry) => {
                self.push(&[&[keys::RANGES], entry.key].concat(), entry.value.into());
            }
            Item::Entry(Table::Outcomes, entry) => {
                let horizon = outcomes::horizon(reader.state.meta.applied.into());
                if split_number(entry.key)?.0 < outcomes::bucket_of(horizon) {
                    return Ok(());
                }
                let (mut commits, mut failures) = (Vec::new(), Vec::new());
                reader.outcomes_in(entry, |id, outcome| match outcome {
                    Ok(at) => {
                        commits.extend(id.to_bytes().into_iter().chain(at.get().to_be_bytes()))
                    }
                    Err(error) => failures.push(outcomes::failure(id, error)),
                })?;
                let block =
                    OutcomeBlock { commits: commits.into(), failures, ..Default::default() };
                self.push(&[&[keys::OUTCOMES], entry.key].concat(), block.encode_to_vec());
            }
            Item::Change(record) => self.add_change(reader, Change::decode(record)?)?,
            Item::Entry(..) | Item::Outcomes(_) => {}
        }
        Ok(())
    }

    /// A tombstone comes from the change that wrote it, and an old value from the change that replaced it.
    fn add_change(&mut self, reader: Reader, change: Change) -> io::Result<()> {
        let Change { timestamp, key, deleted, replaced } = change;
        if deleted {
            self.add_version(reader, key, Stored { timestamp, ..Stored::default() })?;
        }
        let key = Bytes::copy_from_slice(key);
        let mut change = pb::Change { timestamp, key, deleted, ..Default::default() };
        if let Some(old) = replaced.filter(Stored::is_present) {
            self.add_version(reader, &change.key, old)?;
            (change.replaced, change.replaced_expiry) = (old.timestamp, old.attributes.expires_at);
            change.replaced_bytes = old.value.len().unwrap_or(0) as u32;
        }
        self.changes.push(change);
        Ok(())
    }

    fn add_version(&mut self, reader: Reader, key: &[u8], stored: Stored) -> io::Result<()> {
        let record = keys::encode_version(
            reader.load(stored)?.value.as_deref(),
            stored.attributes.expires_at,
        );
        self.push(&keys::version(key, stored.timestamp), record);
        Ok(())
    }
}
