//! Turns a commit's mutations into the versions to write. Nothing is changed until all of them are
//! known to be possible, which is what makes a failed commit write nothing.

use std::{collections::BTreeMap, io, ops::ControlFlow, time::Duration};

use bytes::Bytes;
use neap_proto::{
    Error, KeyRange, Result, Timestamp,
    buffer::Spans,
    counter, limits,
    v1::{Mutation, mutation::Kind},
};

use super::{Version, apply::Applier};

#[derive(Default)]
pub(super) struct Effects {
    /// Each key's final version, yet without its timestamp.
    pub writes: BTreeMap<Bytes, Version>,
    /// The ranges deleted. The keys that were present in them are in `writes`.
    pub ranges: Vec<KeyRange>,
}

impl Applier<'_> {
    pub(super) fn effects(&mut self, mutations: Vec<Mutation>) -> io::Result<Result<Effects>> {
        let mut effects = Effects::default();
        let mut deleted = Spans::default();
        let timestamp = Timestamp::from(self.meta.applied).next();
        for mutation in mutations {
            match mutation.kind {
                Some(Kind::Put(put)) => {
                    let after_ttl = |ms| timestamp.saturating_add(Duration::from_millis(ms)).get();
                    let expires_at = put.ttl_ms.map_or(put.expires_at, after_ttl);
                    let version =
                        Version { value: Some(put.value), expires_at, ..Version::default() };
                    effects.writes.insert(put.key, version);
                }
                Some(Kind::Add(add)) => {
                    let mut version = match effects.writes.remove(&add.key) {
                        Some(own) => own,
                        None if deleted.contains(&add.key) => Version::default(),
                        None => self.newest(&add.key)?,
                    };
                    match counter::add(&add.key, version.value.as_deref(), add.delta) {
                        Ok(sum) => version.value = Some(sum),
                        Err(error) => return Ok(Err(error)),
                    }
                    effects.writes.insert(add.key, version);
                }
                Some(Kind::Delete(key)) => drop(effects.writes.insert(key, Version::default())),
                Some(Kind::DeleteRange(range)) => {
                    let inside = effects.writes.range::<[u8], _>(range.bounds());
                    for key in inside.map(|(key, _)| key.clone()).collect::<Vec<_>>() {
                        effects.writes.remove(&key);
                    }
                    deleted.insert(range);
                }
                // Skipping it would make this replica differ from those that know it.
                None => {
                    return Err(io::Error::other("the log holds a mutation from a newer release"));
                }
            }
        }
        effects.ranges = deleted.iter().collect();

        let (mut keys, mut bytes) = (0, 0);
        for range in &effects.ranges {
            let before = (keys, bytes);
            let flow = self.present_keys(range, |key| {
                (keys, bytes) = (keys + 1, bytes + key.len());
                // A write that is still here came after the range delete.
                effects.writes.entry(key).or_default();
                match keys > limits::RANGE_DELETE_KEYS || bytes > limits::TXN_BYTES {
                    true => ControlFlow::Break(()),
                    false => ControlFlow::Continue(()),
                }
            })?;
            // Long keys count for more, so that the one number bounds the bytes too.
            self.range_deleted_keys += keys - before.0 + (bytes - before.1) / 256;
            if flow.is_break() {
                return Ok(Err(Error::limit(format!(
                    "the range delete would remove more than one transaction may; the limit is {} \
                     keys or {} MiB of keys",
                    limits::RANGE_DELETE_KEYS,
                    limits::TXN_BYTES >> 20,
                ))));
            }
        }
        Ok(Ok(effects))
    }

    /// Visits each key that is present in `range` once, in no particular order.
    pub(super) fn present_keys(
        &self,
        range: &KeyRange,
        mut visit: impl FnMut(Bytes) -> ControlFlow<()>,
    ) -> io::Result<ControlFlow<()>> {
        let pending = self.pending.range::<[u8], _>(range.bounds());
        let mut flow = pending
            .filter(|(_, version)| version.value.is_some())
            .try_for_each(|(key, _)| visit(key.clone()));
        self.store.walk(range, false, self.store.applied(), |key, version| {
            if flow.is_continue() && version.value.is_some() && !self.pending.contains_key(&key) {
                flow = visit(key);
            }
            flow
        })?;
        Ok(flow)
    }
}
