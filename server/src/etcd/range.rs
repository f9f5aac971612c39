//! Reads a range with all of etcd's options, as of some point in a transaction.
//!
//! A transaction changes each key at most once. So at any point of it, the keys that it has gone over are as they are
//! at its timestamp, and the rest as they were just before.

use std::{cmp::Ordering, sync::Arc};

use bytes::Bytes;
use neap_etcd_proto::{
    KeyValue, RangeRequest, RangeResponse,
    range_request::{SortOrder, SortTarget},
};
use neap_proto::{
    Error, KeyRange, Result, Timestamp,
    buffer::{Detail, PageQuery, Spans},
    limits,
    v1::{Entry, Lookup},
};

use super::{errors::*, revision, translate::key_range};
use crate::{
    budget::{Budget, Charge},
    node::Node,
};

const ENTRY_BYTES: usize = size_of::<KeyValue>();

/// The memory that a response takes while it is put together.
pub(super) struct Room {
    charge: Charge,
    bytes: usize,
}

impl Room {
    pub fn new(budget: &Arc<Budget>) -> Self {
        Self { charge: budget.overdraw(0), bytes: 0 }
    }

    pub fn take(&mut self, bytes: usize) -> Result<()> {
        self.bytes += bytes;
        if self.bytes > limits::ETCD_RESPONSE_BYTES {
            let limit = limits::ETCD_RESPONSE_BYTES >> 20;
            return Err(Error::limit(format!(
                "the response would pass {limit} MiB: ask for fewer keys at a time"
            )));
        }
        self.charge.grow(bytes)
    }

    pub fn give_back(&mut self, bytes: usize) {
        self.bytes -= bytes;
        self.charge.set(self.bytes);
    }
}

pub(super) fn size(kv: &KeyValue) -> usize {
    ENTRY_BYTES + kv.key.len() + kv.value.len()
}

pub(super) fn key_value(
    Entry { key, value, version, created, writes, lease, .. }: Entry,
) -> KeyValue {
    let (create_revision, mod_revision) = (revision::of(created), revision::of(version));
    KeyValue {
        key,
        value,
        create_revision,
        mod_revision,
        version: writes as i64,
        lease: lease as i64,
    }
}

/// The snapshot of a revision, as seen from `now`.
pub(super) fn snapshot_of(node: &Node, revision: i64, now: Timestamp) -> Result<Timestamp> {
    let (store, snapshot) = (node.replica.store(), revision::end(revision).min(now));
    match revision {
        _ if revision > revision::of(now) => Err(FUTURE_REVISION.into()),
        _ if revision < revision::of(store.read_floor()) => Err(COMPACTED.into()),
        _ => store.check(snapshot).map(|()| snapshot),
    }
}

pub(super) struct View<'a> {
    node: &'a Node,
    before: Timestamp,
    after: Timestamp,
    /// The keys that the transaction has gone over so far.
    pub written: Spans,
    room: Room,
}

impl<'a> View<'a> {
    pub fn new(node: &'a Node, before: Timestamp, after: Timestamp, budget: &Arc<Budget>) -> Self {
        Self { node, before, after, written: Spans::default(), room: Room::new(budget) }
    }

    /// All but the header.
    pub async fn read(&mut self, request: &RangeRequest) -> Result<RangeResponse> {
        let past =
            (request.revision > 0).then(|| snapshot_of(self.node, request.revision, self.before));
        let (past, mut selection) = (past.transpose()?, Selection::new(request));
        if request.range_end.is_empty() {
            let with_value = !request.count_only && !request.keys_only;
            if let Some(found) = self.get(&request.key, past, with_value).await? {
                selection.offer(found, &mut self.room)?;
            }
            return Ok(selection.finish(&mut self.room));
        }
        Box::pin(self.read_many(selection, past)).await
    }

    async fn read_many(
        &mut self,
        mut selection: Selection<'_>,
        past: Option<Timestamp>,
    ) -> Result<RangeResponse> {
        let request = selection.request;
        let range = key_range(&request.key, &request.range_end);
        let mut parts =
            past.map_or_else(|| self.parts_of(range.clone()), |past| vec![(range.clone(), past)]);
        let reverse = selection.is_in_key_order() && selection.is_descending();
        if reverse {
            parts.reverse();
        }
        for (range, snapshot) in parts {
            let mut remaining = Some(range);
            while let Some(range) = remaining {
                let (detail, limit) = selection.next_page();
                let page = self
                    .node
                    .reader
                    .read_page(PageQuery { range, reverse, limit, detail }, snapshot)
                    .await?;
                for entry in page.entries {
                    selection.offer(key_value(entry), &mut self.room)?;
                }
                remaining = page.remaining;
            }
        }
        let lacks_values = selection.fetches_values_last();
        let mut response = selection.finish(&mut self.room);
        for kv in response.kvs.iter_mut().filter(|_| lacks_values) {
            kv.value =
                self.get(&kv.key, past, true).await?.map(|found| found.value).unwrap_or_default();
            self.room.take(kv.value.len())?;
        }
        Ok(response)
    }

    async fn get(
        &self,
        key: &Bytes,
        past: Option<Timestamp>,
        with_value: bool,
    ) -> Result<Option<KeyValue>> {
        let snapshot =
            past.unwrap_or(if self.written.contains(key) { self.after } else { self.before });
        if !with_value {
            let query =
                PageQuery { detail: Detail::Keys, ..PageQuery::new(KeyRange::key(key), false, 1) };
            return Ok(self
                .node
                .reader
                .read_page(query, snapshot)
                .await?
                .entries
                .pop()
                .map(key_value));
        }
        let cached = self.node.replica.store().get_cached(key, snapshot)?;
        let version = match (cached, key.clone()) {
            (Some(version), _) => version,
            (None, key) => {
                Box::pin(self.node.reader.with_engine(move |store| store.get(&key, snapshot)))
                    .await?
            }
        };
        let Lookup { value, version, expires_at, created, writes, lease } = version.into();
        Ok(value.map(|value| {
            key_value(Entry {
                key: key.clone(),
                value,
                version,
                expires_at,
                created,
                writes,
                lease,
            })
        }))
    }

    /// Cuts `range` where the snapshot to read it at changes.
    fn parts_of(&self, mut range: KeyRange) -> Vec<(KeyRange, Timestamp)> {
        let mut parts = Vec::new();
        for span in self.written.iter() {
            let start = span.start.clone().max(range.start.clone());
            if !range.ends_after(&start) || !span.ends_after(&start) {
                continue;
            }
            if range.start < start {
                parts.push((
                    KeyRange { start: range.start.clone(), end: start.clone() },
                    self.before,
                ));
            }
            if span.end.is_empty() || !range.ends_after(&span.end) {
                parts.push((KeyRange { start, end: range.end }, self.after));
                return parts;
            }
            parts.push((KeyRange { start, end: span.end.clone() }, self.after));
            range.start = span.end;
        }
        parts.push((range, self.before));
        parts
    }
}

/// The keys that are to be returned, of those that have been offered.
struct Selection<'a> {
    request: &'a RangeRequest,
    limit: usize,
    kvs: Vec<KeyValue>,
    count: i64,
    /// How many have passed the filters.
    passed: usize,
}

impl<'a> Selection<'a> {
    fn new(request: &'a RangeRequest) -> Self {
        let limit =
            usize::try_from(request.limit).ok().filter(|&limit| limit > 0).unwrap_or(usize::MAX);
        Self {
            request,
            limit: if request.count_only { 0 } else { limit },
            kvs: Vec::new(),
            count: 0,
            passed: 0,
        }
    }

    fn is_in_key_order(&self) -> bool {
        self.request.sort_target() == SortTarget::Key
    }

    fn is_descending(&self) -> bool {
        self.request.sort_order() == SortOrder::Descend
    }

    /// Whether it goes through keys that it may not return, and so reads values only for those that it does.
    fn fetches_values_last(&self) -> bool {
        let asked = self.request;
        let bounds = [
            asked.min_mod_revision,
            asked.max_mod_revision,
            asked.min_create_revision,
            asked.max_create_revision,
        ];
        let passes_over = bounds != [0; 4] || !self.is_in_key_order() && self.limit != usize::MAX;
        passes_over && !asked.keys_only && asked.sort_target() != SortTarget::Value
    }

    /// How many more it takes. In any order but that of the keys, the last one offered may come first.
    fn wanted(&self) -> usize {
        if self.is_in_key_order() || self.limit == 0 {
            self.limit - self.kvs.len()
        } else {
            usize::MAX
        }
    }

    fn next_page(&self) -> (Detail, usize) {
        let by_value = self.request.sort_target() == SortTarget::Value;
        match self.wanted() {
            0 => (Detail::Keys, limits::PAGE_ENTRIES),
            _ if self.fetches_values_last() || self.request.keys_only && !by_value => {
                (Detail::Keys, limits::PAGE_ENTRIES)
            }
            wanted => (Detail::Values, wanted.min(limits::PAGE_ENTRIES)),
        }
    }

    fn offer(&mut self, kv: KeyValue, room: &mut Room) -> Result<()> {
        let within = |revision, least, most| revision >= least && (most == 0 || revision <= most);
        let asked = self.request;
        self.count += 1;
        if within(kv.mod_revision, asked.min_mod_revision, asked.max_mod_revision)
            && within(kv.create_revision, asked.min_create_revision, asked.max_create_revision)
        {
            self.passed += 1;
            if self.wanted() > 0 {
                // A copy, as a part of a page would keep all of that page.
                let kv = if self.is_in_key_order() && !self.fetches_values_last() {
                    kv
                } else {
                    KeyValue { key: Bytes::copy_from_slice(&kv.key), ..kv }
                };
                room.take(size(&kv))?;
                self.kvs.push(kv);
            }
            if self.kvs.len() > self.limit.saturating_mul(2) {
                self.sort_and_cut(room);
            }
        }
        Ok(())
    }

    fn sort_and_cut(&mut self, room: &mut Room) {
        let (target, is_descending) = (self.request.sort_target(), self.is_descending());
        self.kvs.sort_by(|a, b| {
            let order = match target {
                SortTarget::Key => Ordering::Equal,
                SortTarget::Version => a.version.cmp(&b.version),
                SortTarget::Create => a.create_revision.cmp(&b.create_revision),
                SortTarget::Mod => a.mod_revision.cmp(&b.mod_revision),
                SortTarget::Value => a.value.cmp(&b.value),
            };
            if is_descending { order.reverse() } else { order }
        });
        room.give_back(self.kvs.drain(self.limit.min(self.kvs.len())..).map(|kv| size(&kv)).sum());
    }

    fn finish(mut self, room: &mut Room) -> RangeResponse {
        self.sort_and_cut(room);
        self.kvs.iter_mut().filter(|_| self.request.keys_only).for_each(|kv| kv.value.clear());
        let more = !self.request.count_only && self.passed > self.limit;
        RangeResponse { header: None, kvs: self.kvs, more, count: self.count }
    }
}
