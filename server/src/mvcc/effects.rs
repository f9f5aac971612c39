//! Turns a commit's mutations into the versions to write. Nothing is changed until all of them are
//! known to be possible, which is what makes a failed commit write nothing.

use std::{collections::BTreeMap, io, ops::ControlFlow, time::Duration};

use bytes::Bytes;
use neap_proto::{
    Error, KeyRange, Result, Timestamp,
    buffer::Spans,
    counter, limits,
    v1::{
        Mutation,
        mutation::{Kind, Put},
    },
};

use super::{Version, apply::Applier};

pub(super) struct Effects {
    /// In key order, each key's final version, yet without its timestamp.
    pub writes: Vec<(Bytes, Version)>,
    /// The ranges deleted. The keys that were present in them are in `writes`.
    pub ranges: Vec<KeyRange>,
}

fn as_put(mutation: &Mutation) -> Option<&Put> {
    if let Some(Kind::Put(put)) = &mutation.kind { Some(put) } else { None }
}

impl Applier<'_> {
    pub(super) fn effects(&mut self, mutations: Vec<Mutation>) -> io::Result<Result<Effects>> {
        // The usual commit is puts in key order, which need no merging.
        let ordered = |pair: &[Mutation]| {
            as_put(&pair[0]).map(|put| &put.key) < as_put(&pair[1]).map(|put| &put.key)
        };
        if mutations.first().and_then(as_put).is_some() && mutations.windows(2).all(ordered) {
            let writes =
                mutations.iter().filter_map(as_put).map(|put| self.version_of(put.clone()));
            return Ok(Ok(Effects { writes: writes.collect(), ranges: Vec::new() }));
        }

        let (mut writes, mut deleted) = (BTreeMap::new(), Spans::default());
        for mutation in mutations {
            let (key, version) = match mutation.kind {
                Some(Kind::Put(put)) => self.version_of(put),
                Some(Kind::Add(add)) => {
                    let before = match writes.remove(&add.key) {
                        Some(own) => own,
                        None if deleted.contains(&add.key) => Version::default(),
                        None => self.newest(&add.key)?,
                    };
                    match counter::add(&add.key, before.value.as_deref(), add.delta) {
                        Ok(sum) => (add.key, Version { value: Some(sum), ..before }),
                        Err(error) => return Ok(Err(error)),
                    }
                }
                Some(Kind::Delete(key)) => (key, Version::default()),
                Some(Kind::DeleteRange(range)) => {
                    let inside = writes.range::<[u8], _>(range.bounds());
                    for key in inside.map(|(key, _)| Bytes::clone(key)).collect::<Vec<_>>() {
                        writes.remove(&key);
                    }
                    deleted.insert(range);
                    continue;
                }
                // Skipping it would make this replica differ from those that know it.
                None => {
                    return Err(io::Error::other("the log holds a mutation from a newer release"));
                }
            };
            writes.insert(key, version);
        }

        let (mut keys, mut bytes) = (0, 0);
        let flow = self.present_keys(&deleted, |key| {
            (keys, bytes) = (keys + 1, bytes + key.len());
            // A write that is still here came after the range delete.
            writes.entry(key).or_default();
            match keys > limits::RANGE_DELETE_KEYS || bytes > limits::TXN_BYTES {
                true => ControlFlow::Break(()),
                false => ControlFlow::Continue(()),
            }
        })?;
        if flow.is_break() {
            // Not the count so far, which depends on the order of the visit, and so on the replica.
            self.range_deleted_keys += limits::RANGE_DELETE_KEYS;
            return Ok(Err(Error::limit(format!(
                "the range delete would remove more than one transaction may; the limit is {} \
                 keys or {} MiB of keys",
                limits::RANGE_DELETE_KEYS,
                limits::TXN_BYTES >> 20,
            ))));
        }
        // Long keys count for more, so that the one number bounds the bytes too.
        self.range_deleted_keys += keys + bytes / 256;
        Ok(Ok(Effects { writes: writes.into_iter().collect(), ranges: deleted.iter().collect() }))
    }

    fn version_of(&self, put: Put) -> (Bytes, Version) {
        let timestamp = Timestamp::from(self.meta.applied).next();
        let after_ttl = |ms| timestamp.saturating_add(Duration::from_millis(ms)).get();
        let expires_at = put.ttl_ms.map_or(put.expires_at, after_ttl);
        (put.key, Version { value: Some(put.value), expires_at, ..Version::default() })
    }

    /// Visits each key that is present in `spans` once: first those of this apply, and each kind in order.
    pub(super) fn present_keys(
        &self,
        spans: &Spans,
        mut visit: impl FnMut(Bytes) -> ControlFlow<()>,
    ) -> io::Result<ControlFlow<()>> {
        if spans.is_empty() {
            return Ok(ControlFlow::Continue(()));
        }
        let pending =
            self.pending.iter().filter(|(key, new)| new.value.is_some() && spans.contains(key));
        let mut pending: Vec<_> = pending.map(|(key, _)| key.clone()).collect();
        pending.sort_unstable();
        let mut flow = pending.into_iter().try_for_each(&mut visit);
        for range in spans.iter() {
            self.store.walk(&range, false, self.store.applied(), |key, version| {
                if flow.is_continue() && version.value.is_some() && !self.pending.contains_key(&key)
                {
                    flow = visit(Bytes::copy_from_slice(&key));
                }
                flow
            })?;
        }
        Ok(flow)
    }
}
