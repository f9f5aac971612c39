//! Builds a store from a format-1 table, which it only reads.
//!
//! It writes each key as it was at the watermark, and then every later change again, in order. Versions later
//! than the meta record are what a crash left; the log brings those back.

use std::{io, path::Path, sync::Arc};

use super::keys;
use crate::{
    mvcc::{
        Store, copy_bytes, outcomes,
        state::{Table, split_number},
        writer::{NewVersion, Writer},
    },
    pb::{ChangeBlock, Collected, Manifest, Meta, Tokens},
    storage::{
        btree::{Access, Entry, Space},
        damage::{damaged, decode},
        engine::{Engine, USUAL_RECORD_BYTES, format1::Table as Old},
    },
};

/// About how much the versions in `old` take: their keys and values, and a little for each.
pub(crate) fn stored_bytes(old: &Old, meta: &Meta) -> io::Result<u64> {
    Ok(copy_bytes(meta, &decode(old.get(keys::COLLECTED)?)?, 0))
}

pub(crate) fn read_meta(old: &Old) -> io::Result<Meta> {
    decode(old.get(keys::META)?)
}

/// Returns a store with a checkpoint. `progress` is told how many versions are done, and how many there are.
pub(crate) fn migrate(
    old: &Old,
    meta: Meta,
    (engine, dir): (Arc<dyn Engine>, &Path),
    cache_bytes: u64,
    mut progress: impl FnMut(u64, u64),
) -> io::Result<Store> {
    let collected: Collected = decode(old.get(keys::COLLECTED)?)?;
    let (keys, versions) = (meta.keys, meta.versions_written.saturating_sub(collected.versions));
    let counted_anew = Meta { keys: 0, versions_written: 0, bytes_written: 0, ..meta };
    let meta = Some(Meta { expiry_cursor: Default::default(), ..counted_anew });
    let mut store =
        Store::create(engine, dir, Manifest { meta, ..Manifest::default() }, cache_bytes)?;

    let mut report = |writer: &Writer| progress(writer.state.meta.versions_written, versions);
    write_base(old, store.writer.get_mut(), &mut report)?;
    write_changes(old, &mut store, &mut report)?;
    let writer = store.writer.get_mut();
    write_rest(old, writer)?;
    if writer.state.meta.keys != keys {
        return Err(damaged(format_args!("it has {} keys, not {keys}", writer.state.meta.keys)));
    }
    store.checkpoint()?;
    Ok(store)
}

fn table(old: &Old, table: u8) -> crate::storage::engine::format1::Records<'_> {
    old.range(&[table], &[table + 1])
}

fn write_base(old: &Old, writer: &mut Writer, report: &mut impl FnMut(&Writer)) -> io::Result<()> {
    let mut done = Vec::new();
    // Each key's records come newest first.
    for record in table(old, keys::VERSIONS) {
        let (stored_key, record) = record?;
        let (key, filed) = keys::split_version(&stored_key)?;
        if key != done
            && let Some((timestamp, version)) =
                keys::decode_version(filed, &record, writer.state.meta.watermark)?
        {
            if version.value.is_some() {
                writer.write_base(checked(&key)?, timestamp, &version)?;
            }
            done = key;
        }
        report(writer);
    }
    Ok(())
}

fn write_changes(old: &Old, store: &mut Store, report: &mut impl FnMut(&Writer)) -> io::Result<()> {
    let kept = store.watermark().next().get()..=store.applied().get();
    let spill_limit = store.state().dirty_limit / USUAL_RECORD_BYTES;
    let mut spills = store.files.pager.allocated(Space::Spills);
    let mut last = (0, bytes::Bytes::new());
    for block in table(old, keys::CHANGES) {
        // The pages that spills replace are removed only after a checkpoint.
        if store.files.pager.allocated(Space::Spills) - spills > spill_limit {
            store.checkpoint()?;
            spills = store.files.pager.allocated(Space::Spills);
        }
        let writer = store.writer.get_mut();
        let changes = decode::<ChangeBlock>(block?.1)?.changes.into_iter();
        for change in changes.filter(|change| kept.contains(&change.timestamp)) {
            let (key, timestamp) = (checked(&change.key)?, change.timestamp);
            if (timestamp, key) <= (last.0, &last.1) {
                return Err(damaged(format_args!("the change at {timestamp} is out of order")));
            }
            let version =
                if change.deleted { NewVersion::default() } else { find(old, key, timestamp)? };
            writer.write(key, timestamp, &version)?;
            last = (timestamp, change.key);
        }
        report(writer);
    }
    Ok(())
}

fn checked(key: &[u8]) -> io::Result<&[u8]> {
    match key.len() <= neap_proto::limits::KEY_BYTES {
        true => Ok(key),
        false => Err(damaged("a key is too long")),
    }
}

fn find(old: &Old, key: &[u8], timestamp: u64) -> io::Result<NewVersion> {
    let mut records = old.range(&keys::version(key, timestamp), &keys::version(key, 0));
    if let Some((stored_key, record)) = records.next().transpose()?
        && let Some((found, version)) =
            keys::decode_version(keys::split_version(&stored_key)?.1, &record, timestamp)?
        && found == timestamp
    {
        return Ok(version);
    }
    Err(damaged(format_args!("the version at {timestamp} is missing")))
}

fn write_rest(old: &Old, writer: &mut Writer) -> io::Result<()> {
    for range in table(old, keys::RANGES) {
        let (key, value) = range?;
        let key = checked(&key[1..])?;
        writer.insert(
            Table::DeletedRanges,
            Entry { key, stamp: split_number(key)?.0, value: &value },
        )?;
    }
    for block in table(old, keys::OUTCOMES) {
        let (key, block) = block?;
        let record = |id, outcome| writer.outcomes.record(id, outcome);
        outcomes::unpack(split_number(&key[1..])?.0, decode(block)?, record)?;
        writer.store_outcomes()?;
    }
    for token in decode::<Tokens>(old.get(keys::TOKENS)?)?.tokens {
        writer.add_token(&token)?;
    }
    writer.state.tokens = writer.reader(Access::Disk).tokens()?;
    Ok(())
}
