//! Reads a range with all of etcd's options, as of some point in a transaction.
//!
//! A transaction changes each key at most once. So at any point of it, the keys that it has gone over are as they are
//! at its timestamp, and the rest as they were just before.

use bytes::Bytes;
use neap_etcd_proto::{KeyValue, RangeRequest};
use neap_proto::{
    KeyRange, Result, Timestamp,
    buffer::{Detail, PageQuery, Spans},
    v1::Entry,
};

use super::{
    Cause,
    draft::{Draft, Span},
    revision,
    selection::{Room, Selection},
    translate::key_range,
};
use crate::{
    api::{ApiError, Outbound, call::Context},
    caller::Work,
    node::Node,
};

/// What a range has.
pub(super) struct Found {
    pub kvs: Vec<KeyValue>,
    /// The keys after those, if there are too many to keep in memory.
    pub spans: Vec<Span>,
    pub more: bool,
    pub count: i64,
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
pub(super) fn snapshot_of(
    node: &Node,
    revision: i64,
    now: Timestamp,
) -> Result<Timestamp, ApiError> {
    let (store, snapshot) = (node.replica.store(), revision::end(revision).min(now));
    match revision {
        _ if revision > revision::of(now) => Err(Cause::FutureRevision.into()),
        _ if revision < revision::of(store.read_floor()) => Err(Cause::Compacted.into()),
        _ => Ok(store.check(snapshot).map(|()| snapshot)?),
    }
}

pub(super) struct View<'a> {
    cx: Context<'a>,
    before: Timestamp,
    after: Timestamp,
    /// The keys that the transaction has gone over so far.
    pub written: Spans,
    room: Room,
}

impl<'a> View<'a> {
    pub fn new(cx: Context<'a>, before: Timestamp, after: Timestamp) -> Self {
        Self { cx, before, after, written: Spans::default(), room: Room::new(&cx.caller.account) }
    }

    /// Sends a response that is made of what this view has read.
    pub fn send(self, response: Draft) -> Result<Outbound> {
        response.into_outbound(self.cx, self.room.into_charge())
    }

    pub async fn read(&mut self, request: &RangeRequest) -> Result<Found, ApiError> {
        let past = (request.revision > 0)
            .then(|| snapshot_of(self.cx.node, request.revision, self.before));
        let (past, mut selection) = (past.transpose()?, Selection::new(request));
        if !request.range_end.is_empty() {
            return Ok(Box::pin(self.read_many(request, selection, past)).await?);
        }
        if let Some(found) =
            self.get(&request.key, past, !request.count_only && !request.keys_only).await?
        {
            selection.offer(found, &mut self.room)?;
        }
        Ok(selection.finish())
    }

    async fn read_many(
        &mut self,
        request: &RangeRequest,
        mut selection: Selection<'_>,
        past: Option<Timestamp>,
    ) -> Result<Found> {
        let range = key_range(&request.key, &request.range_end);
        let mut parts =
            past.map_or_else(|| self.parts_of(range.clone()), |past| vec![(range.clone(), past)]);
        if selection.is_reversed() {
            parts.reverse();
        }
        for (range, snapshot) in parts {
            let mut remaining = Some(range);
            while let Some(range) = remaining {
                let query = selection.next_page(range);
                let page = self
                    .cx
                    .node
                    .reader
                    .read_page(query.clone(), snapshot, &self.cx.caller.account)
                    .await?;
                selection.offer_page(page.entries, query, snapshot, &mut self.room).await?;
                remaining = page.remaining;
            }
        }
        selection.sort_and_cut(&mut self.room).await;
        let (lacks_values, mut found) = (selection.fetches_values_last(), selection.finish());
        for kv in found.kvs.iter_mut().filter(|_| lacks_values) {
            kv.value =
                self.get(&kv.key, past, true).await?.map(|found| found.value).unwrap_or_default();
            self.room.take(kv.value.len())?;
        }
        Ok(found)
    }

    async fn get(
        &self,
        key: &Bytes,
        past: Option<Timestamp>,
        with_value: bool,
    ) -> Result<Option<KeyValue>> {
        tokio::task::consume_budget().await;
        let (node, account) = (self.cx.node, &self.cx.caller.account);
        let snapshot =
            past.unwrap_or(if self.written.contains(key) { self.after } else { self.before });
        if !with_value {
            let query =
                PageQuery { detail: Detail::Keys, ..PageQuery::new(KeyRange::key(key), false, 1) };
            return Ok(node
                .reader
                .read_page(query, snapshot, account)
                .await?
                .entries
                .pop()
                .map(key_value));
        }
        let cached = node.replica.store().get_cached(key, snapshot)?;
        let version = match (cached, key.clone()) {
            (Some(version), _) => version,
            (None, key) => {
                Box::pin(
                    node.reader
                        .read_for(account, Work::Small, move |store| store.get(&key, snapshot)),
                )
                .await?
            }
        };
        Ok(version.into_entry(key.clone()).map(key_value))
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
