//! Writes a state in format 1, so that tests can migrate any history. It leaves out what a migration does not read.

use std::{io, path::Path};

use bytes::Bytes;
use prost::Message;

use super::keys;
use crate::{
    EngineKind,
    mvcc::{
        changes::Change,
        outcomes,
        state::{Reader, Table, split_number, time_key},
        version::Stored,
        walk::{Item, Walk},
    },
    pb::{self, ChangeBlock, OutcomeBlock},
    storage::engine::format1::Table as Old,
};

pub(in crate::mvcc) fn downgrade(reader: Reader, dir: &Path) -> io::Result<Old> {
    let old = Old::open(EngineKind::Fjall, dir)?;
    let Old::Fjall { records, .. } = &old else { unreachable!() };
    let put = |key: &[u8], value: Vec<u8>| records.insert(key, value).map_err(io::Error::other);
    let put_version = |key: &[u8], stored: Stored| {
        let record = match (reader.load(stored)?.value, stored.attributes.expires_at) {
            (None, _) => vec![keys::TOMBSTONE],
            (Some(value), 0) => [&[keys::VALUE], &value[..]].concat(),
            (Some(value), at) => [&[keys::EXPIRING][..], &at.to_be_bytes(), &value].concat(),
        };
        put(&keys::version(key, stored.timestamp), record)
    };
    let horizon = outcomes::bucket_of(outcomes::horizon(reader.state.meta.applied.into()));
    let mut part = 0;
    let mut put_item = |item: Item| match item {
        Item::Entry(Table::Live, entry) => put_version(entry.key, Stored::in_entry(entry)?),
        Item::Entry(Table::DeletedRanges, entry) => {
            put(&[&[keys::RANGES], entry.key].concat(), entry.value.into())
        }
        Item::Entry(Table::Outcomes, entry) if split_number(entry.key)?.0 >= horizon => {
            let (mut commits, mut failures) = (Vec::new(), Vec::new());
            reader.outcomes_in(entry, |id, outcome| match outcome {
                Ok(at) => commits.extend(id.to_bytes().into_iter().chain(at.get().to_be_bytes())),
                Err(error) => failures.push(outcomes::failure(id, error)),
            })?;
            let block = OutcomeBlock { commits: commits.into(), failures, ..Default::default() };
            put(&[&[keys::OUTCOMES], entry.key].concat(), block.encode_to_vec())
        }
        // A tombstone comes from the change that wrote it, and an old value from the change that replaced it.
        Item::Change(record) => {
            let Change { timestamp, key, deleted, replaced } = Change::decode(record)?;
            let tombstone = deleted.then(|| Stored { timestamp, ..Stored::default() });
            let mut versions = tombstone.into_iter().chain(replaced.filter(Stored::is_present));
            versions.try_for_each(|version| put_version(key, version))?;
            let key = Bytes::copy_from_slice(key);
            let changes = vec![pb::Change { timestamp, key, deleted, ..Default::default() }];
            part += 1;
            let block_key = [&[keys::CHANGES][..], &time_key(timestamp, part)].concat();
            put(&block_key, ChangeBlock { changes }.encode_to_vec())
        }
        Item::Entry(..) | Item::Outcomes(_) => Ok(()),
    };
    let mut walk = Walk::default();
    while walk.step(reader, &mut put_item)? {}
    put(keys::META, reader.state.meta.encode_to_vec())?;
    put(keys::TOKENS, reader.state.tokens.encode_to_vec())?;
    put(keys::COLLECTED, reader.state.collected.encode_to_vec())?;
    Ok(old)
}
