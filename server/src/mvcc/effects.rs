//! Turns a commit's mutations into the versions to write. Nothing is changed until all of them are
//! known to be possible, which is what makes a failed commit write nothing.

use std::{collections::BTreeMap, io, ops::ControlFlow, time::Duration};

use bytes::Bytes;
use neap_proto::{
    Error, KeyRange, Result, Timestamp, append,
    buffer::Spans,
    counter::Update,
    limits,
    v1::{
        Mutation,
        mutation::{Kind, Put},
    },
};

use super::{
    apply::Applier,
    state::{Reader, Table},
    version::Attributes,
    well_formed::unknown,
    writer::NewVersion,
};

#[derive(Default)]
pub(super) struct Effects {
    /// In key order, each key's final version.
    pub writes: Vec<(Bytes, NewVersion)>,
    /// The ranges deleted. The keys that were present in them are in `writes`.
    pub ranges: Vec<KeyRange>,
}

fn as_put(mutation: &Mutation) -> Option<&Put> {
    if let Some(Kind::Put(put)) = &mutation.kind { Some(put) } else { None }
}

impl Applier<'_> {
    pub(super) fn effects(&mut self, mutations: &[Mutation]) -> io::Result<Result<Effects>> {
        // The usual commit is puts in key order, which need no merging.
        let ordered = |pair: &[Mutation]| {
            as_put(&pair[0]).map(|put| &put.key) < as_put(&pair[1]).map(|put| &put.key)
        };
        if mutations.first().and_then(as_put).is_some() && mutations.windows(2).all(ordered) {
            let writes = mutations.iter().filter_map(as_put).map(|put| self.version_of(put));
            return Ok(Ok(Effects { writes: writes.collect(), ranges: Vec::new() }));
        }

        let (mut writes, mut deleted) = (BTreeMap::new(), Spans::default());
        let mut appends = 0;
        for mutation in mutations {
            let (key, version) = match &mutation.kind {
                Some(Kind::Put(put)) => self.version_of(put),
                Some(Kind::Add(_) | Kind::Min(_) | Kind::Max(_)) => {
                    let (key, update) = Update::of(mutation).expect("these kinds are updates");
                    let before = match writes.remove(key) {
                        Some(own) => own,
                        None if deleted.contains(key) => NewVersion::default(),
                        None => self.reader().to_rewrite(key)?,
                    };
                    match update.apply(key, before.value.as_deref()) {
                        Ok(value) => (key.clone(), NewVersion { value: Some(value), ..before }),
                        Err(error) => return Ok(Err(error)),
                    }
                }
                Some(Kind::Append(new)) => {
                    let timestamp = self.writer.state.meta.next_timestamp().into();
                    let key = append::key(&new.prefix, timestamp, appends);
                    appends += 1;
                    (key, NewVersion { value: Some(new.value.clone()), ..NewVersion::default() })
                }
                Some(Kind::Ack(_)) => continue,
                Some(Kind::Delete(key)) => (key.clone(), NewVersion::default()),
                Some(Kind::DeleteRange(range)) => {
                    let inside = writes.range::<[u8], _>(range.bounds());
                    for key in inside.map(|(key, _)| Bytes::clone(key)).collect::<Vec<_>>() {
                        writes.remove(&key);
                    }
                    deleted.insert(range.clone());
                    continue;
                }
                None => return Ok(Err(unknown("mutation"))),
            };
            writes.insert(key, version);
        }

        let (mut keys, mut bytes) = (0, 0);
        let flow = self.reader().present_keys(&deleted, |key| {
            (keys, bytes) = (keys + 1, bytes + key.len());
            // A write that is still here came after the range delete.
            writes.entry(key).or_default();
            match keys > limits::RANGE_DELETE_KEYS || bytes > limits::TXN_BYTES {
                true => ControlFlow::Break(()),
                false => ControlFlow::Continue(()),
            }
        })?;
        if flow.is_break() {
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

    fn version_of(&self, put: &Put) -> (Bytes, NewVersion) {
        let timestamp = Timestamp::from(self.writer.state.meta.next_timestamp());
        let after_ttl = |ms| timestamp.saturating_add(Duration::from_millis(ms)).get();
        let expires_at = put.ttl_ms.map_or(put.expires_at, after_ttl);
        let attributes =
            Attributes { expires_at, lease: put.lease.into(), ..Attributes::default() };
        (put.key.clone(), NewVersion { value: Some(put.value.clone()), attributes })
    }
}

impl Reader<'_> {
    /// The key's value, with what a write that only changes the value keeps.
    fn to_rewrite(self, key: &[u8]) -> io::Result<NewVersion> {
        let newest = self.get(key, u64::MAX)?;
        let Attributes { expires_at, lease, .. } = newest.attributes;
        Ok(NewVersion {
            value: newest.value,
            attributes: Attributes { expires_at, lease, ..Default::default() },
        })
    }

    /// Visits the keys that are present in `spans`, in order.
    pub(super) fn present_keys(
        self,
        spans: &Spans,
        mut visit: impl FnMut(Bytes) -> ControlFlow<()>,
    ) -> io::Result<ControlFlow<()>> {
        for range in spans.iter() {
            let mut live = self.range(Table::Live, &range.start, &range.end);
            while let Some(entry) = live.next()? {
                if visit(Bytes::copy_from_slice(entry.key)).is_break() {
                    return Ok(ControlFlow::Break(()));
                }
            }
        }
        Ok(ControlFlow::Continue(()))
    }
}
