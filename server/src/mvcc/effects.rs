//! Turns a commit's mutations into the versions to write. Nothing is changed until all of them are
//! known to be possible, which is what makes a failed commit write nothing.

use std::{collections::BTreeMap, io, ops::ControlFlow};

use bytes::Bytes;
use neap_proto::{
    Error, KeyRange, Result,
    buffer::Spans,
    limits,
    v1::{Mutation, mutation::Kind},
};

use super::apply::Applier;

#[derive(Default)]
pub(super) struct Effects {
    /// Each key's final value; `None` is a tombstone.
    pub writes: BTreeMap<Bytes, Option<Bytes>>,
    /// The ranges deleted. The keys that were present in them are in `writes`.
    pub ranges: Vec<KeyRange>,
}

impl Applier<'_> {
    pub(super) fn effects(&mut self, mutations: Vec<Mutation>) -> io::Result<Result<Effects>> {
        let mut effects = Effects::default();
        let mut deleted = Spans::default();
        for mutation in mutations {
            match mutation.kind {
                Some(Kind::Put(put)) => drop(effects.writes.insert(put.key, Some(put.value))),
                Some(Kind::Delete(key)) => drop(effects.writes.insert(key, None)),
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
                effects.writes.entry(key).or_insert(None);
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
    fn present_keys(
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
