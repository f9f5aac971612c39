//! Reads a range with all of etcd's options, as of some point in a transaction.
//!
//! A transaction changes each key at most once. So at any point of it, the keys that it has gone over are as they are
//! at its timestamp, and the rest as they were just before.

use bytes::Bytes;
use neap_etcd_proto::{KeyValue, RangeRequest};
use neap_proto::{
    KeyRange, Result, Timestamp,
    buffer::{Detail, PageQuery, Spans},
    limits,
};

use super::{
    Moment,
    draft::{Draft, Span, field_bytes},
    pages::{Pages, Part, key_value},
    room::{Room, size},
    sorted,
    translate::{is_in_key_order, key_range, revision_filter},
};
use crate::{
    api::{ApiError, Outbound, call::Context},
    caller::Work,
};

/// What a range has.
#[derive(Default)]
pub(super) struct Found {
    pub kvs: Vec<KeyValue>,
    /// In place of `kvs`, if there are too many to keep in memory.
    pub span: Option<Span>,
    pub more: bool,
    pub count: i64,
}

pub(super) struct View<'a> {
    cx: Context<'a>,
    before: Moment,
    after: Timestamp,
    /// The keys that the transaction has gone over so far.
    pub written: Spans,
    room: Room,
}

impl<'a> View<'a> {
    pub fn at(cx: Context<'a>, moment: Moment) -> Self {
        Self::across(cx, moment, moment.snapshot)
    }

    /// For the transaction that committed at `after`.
    pub fn across(cx: Context<'a>, before: Moment, after: Timestamp) -> Self {
        Self { cx, before, after, written: Spans::default(), room: Room::new(&cx.caller.account) }
    }

    /// Sends a response that is made of what this view has read.
    pub fn send(self, response: Draft) -> Result<Outbound> {
        response.into_outbound(self.cx, self.room.into_charge())
    }

    pub async fn read(&mut self, request: &RangeRequest) -> Result<Found, ApiError> {
        let past = self.past(request).await?;
        if !request.range_end.is_empty() {
            return Ok(Box::pin(self.read_many(request, past)).await?);
        }
        let kv = self.get(&request.key, past, !request.count_only && !request.keys_only).await?;
        let (filter, count) = (revision_filter(request), kv.is_some().into());
        let passes =
            |kv: &KeyValue| filter.passes(kv.mod_revision as u64, kv.create_revision as u64);
        let kvs = Vec::from_iter(kv.filter(|kv| !request.count_only && passes(kv)));
        self.room.take(kvs.iter().map(size).sum())?;
        Ok(Found { kvs, count, ..Found::default() })
    }

    /// The snapshot of the revision that the request names, if it names one.
    pub async fn past(&self, request: &RangeRequest) -> Result<Option<Timestamp>, ApiError> {
        match request.revision {
            revision @ 1.. => Box::pin(self.before.back_to(self.cx.node, revision)).await.map(Some),
            _ => Ok(None),
        }
    }

    pub fn pages(&self, request: &RangeRequest, past: Option<Timestamp>) -> Pages {
        let range = key_range(&request.key, &request.range_end);
        let parts = match past {
            Some(past) => vec![(range, past)],
            None => self.parts_of(range),
        };
        Pages::new(self.cx, request, parts)
    }

    async fn read_many(
        &mut self,
        request: &RangeRequest,
        past: Option<Timestamp>,
    ) -> Result<Found> {
        let pages = self.pages(request, past);
        if request.count_only {
            return Ok(Found { count: pages.count().await?, ..Found::default() });
        }
        if is_in_key_order(request) {
            return self.read_in_key_order(pages).await;
        }
        let mut found = sorted::read(pages, request, &mut self.room).await?;
        for kv in found.kvs.iter_mut().filter(|_| sorted::leaves_values_out(request)) {
            kv.value =
                self.get(&kv.key, past, true).await?.map(|found| found.value).unwrap_or_default();
            self.room.take(kv.value.len())?;
        }
        Ok(found)
    }

    /// Keeps the keys if they are few, and otherwise only measures them. With a limit, a long answer ends early.
    async fn read_in_key_order(&mut self, mut pages: Pages) -> Result<Found> {
        let (mut kept, mut bytes) = (Some(Vec::new()), 0);
        while (pages.limit == usize::MAX || bytes < limits::ETCD_RESPONSE_BYTES)
            && let Some(page) = pages.next().await?
        {
            let (memory, encoded) =
                (page.iter().map(size).sum(), page.iter().map(field_bytes).sum());
            if let Some(too_many) = kept.take_if(|_| !self.room.should_keep(memory)) {
                self.room.give_back(too_many.iter().map(size).sum());
                self.room.count(bytes)?;
            }
            bytes += encoded;
            match &mut kept {
                Some(kept) => self.room.take(memory).map(|()| kept.extend(page))?,
                None => self.room.count(encoded)?,
            }
        }
        let span = kept.is_none().then(|| Span { pages: pages.again(), bytes });
        let (more, count) = pages.finish().await?;
        Ok(Found { kvs: kept.unwrap_or_default(), span, more, count })
    }

    async fn get(
        &self,
        key: &Bytes,
        past: Option<Timestamp>,
        with_value: bool,
    ) -> Result<Option<KeyValue>> {
        tokio::task::consume_budget().await;
        let (node, account) = (self.cx.node, &self.cx.caller.account);
        let snapshot = past.unwrap_or(if self.written.contains(key) {
            self.after
        } else {
            self.before.snapshot
        });
        if !with_value {
            let query =
                PageQuery { detail: Detail::Keys, ..PageQuery::new(KeyRange::key(key), false, 1) };
            let mut page = Box::pin(node.reader.read_page(query, snapshot, account)).await?;
            return Ok(page.entries.pop().map(key_value));
        }
        let cached = node.replica.store().get_cached(key, snapshot)?;
        let version = match (cached, key.clone()) {
            (Some(version), _) => version,
            (None, key) => {
                let read = node
                    .reader
                    .read_for(account, Work::Small, move |store| store.get(&key, snapshot));
                Box::pin(read).await?
            }
        };
        Ok(version.into_entry(key.clone()).map(key_value))
    }

    /// Cuts `range` where the snapshot to read it at changes.
    fn parts_of(&self, mut range: KeyRange) -> Vec<Part> {
        let mut parts = Vec::new();
        for span in self.written.iter() {
            let start = span.start.clone().max(range.start.clone());
            if !range.ends_after(&start) || !span.ends_after(&start) {
                continue;
            }
            if range.start < start {
                parts.push((
                    KeyRange { start: range.start.clone(), end: start.clone() },
                    self.before.snapshot,
                ));
            }
            if span.end.is_empty() || !range.ends_after(&span.end) {
                parts.push((KeyRange { start, end: range.end }, self.after));
                return parts;
            }
            parts.push((KeyRange { start, end: span.end.clone() }, self.after));
            range.start = span.end;
        }
        parts.push((range, self.before.snapshot));
        parts
    }
}
