//! Chooses the keys of a range that are to be returned: its filters, its order and its limit.

use std::{mem, sync::Arc};

use bytes::Bytes;
use neap_etcd_proto::{
    KeyValue, RangeRequest,
    range_request::{SortOrder, SortTarget},
};
use neap_proto::{
    Error, KeyRange, Result, Timestamp,
    buffer::{Detail, PageQuery},
    limits,
    v1::Entry,
};

use super::{
    draft::{Span, field_bytes},
    range::{Found, key_value},
};
use crate::{
    api::CALL_OVERHEAD_BYTES,
    caller::{Account, Charge, Resource},
    host::blocking_if,
};

/// Past this much, keys that can be read again in the response's order are not kept in memory.
const KEPT_BYTES: usize = 4 << 20;

/// The size of a response, and the memory that it takes while it is put together.
pub(super) struct Room {
    account: Arc<Account>,
    charge: Charge,
    bytes: usize,
}

impl Room {
    pub fn new(account: &Arc<Account>) -> Self {
        Self {
            account: account.clone(),
            charge: account.overdraw(Resource::ScanBytes, 0),
            bytes: 0,
        }
    }

    /// For a part of the response that is not kept in memory.
    fn count(&mut self, bytes: usize) -> Result<()> {
        self.bytes += bytes;
        let limit = limits::ETCD_RESPONSE_BYTES >> 20;
        let too_large = || {
            Error::limit(format!(
                "the response would pass {limit} MiB: ask for fewer keys at a time"
            ))
        };
        (self.bytes <= limits::ETCD_RESPONSE_BYTES).then_some(()).ok_or_else(too_large)
    }

    /// The call's own charge covers a small response.
    pub fn take(&mut self, bytes: usize) -> Result<()> {
        self.count(bytes)?;
        if self.bytes <= CALL_OVERHEAD_BYTES { Ok(()) } else { self.charge.grow(bytes) }
    }

    fn give_back(&mut self, bytes: usize) {
        self.bytes -= bytes;
        self.charge.set(self.charge.amount().saturating_sub(bytes));
    }

    fn should_keep(&self, bytes: usize) -> bool {
        let total = self.bytes + bytes;
        total <= CALL_OVERHEAD_BYTES
            || total <= KEPT_BYTES && self.account.has_room(Resource::ScanBytes, bytes)
    }

    pub fn into_charge(self) -> Charge {
        self.charge
    }
}

fn size(kv: &KeyValue) -> usize {
    size_of::<KeyValue>() + kv.key.len() + kv.value.len()
}

pub(super) struct Selection<'a> {
    request: &'a RangeRequest,
    limit: usize,
    kvs: Vec<KeyValue>,
    spans: Vec<Span>,
    /// How many have been offered.
    count: i64,
    /// How many of those have passed the filters.
    passed: usize,
}

impl<'a> Selection<'a> {
    pub fn new(request: &'a RangeRequest) -> Self {
        let limit =
            usize::try_from(request.limit).ok().filter(|&limit| limit > 0).unwrap_or(usize::MAX);
        let limit = if request.count_only { 0 } else { limit };
        Self { request, limit, kvs: Vec::new(), spans: Vec::new(), count: 0, passed: 0 }
    }

    fn is_in_key_order(&self) -> bool {
        self.request.sort_target() == SortTarget::Key
    }

    /// Whether the range is to be read backwards.
    pub fn is_reversed(&self) -> bool {
        self.is_in_key_order() && self.request.sort_order() == SortOrder::Descend
    }

    fn has_filters(&self) -> bool {
        let asked = self.request;
        [
            asked.min_mod_revision,
            asked.max_mod_revision,
            asked.min_create_revision,
            asked.max_create_revision,
        ] != [0; 4]
    }

    /// Whether it goes through keys that it may not return, and so reads values only for those that it does.
    pub fn fetches_values_last(&self) -> bool {
        let passes_over = self.has_filters() || !self.is_in_key_order() && self.limit != usize::MAX;
        passes_over && !self.request.keys_only && self.request.sort_target() != SortTarget::Value
    }

    /// How many more it takes. In any order but that of the keys, the last one offered may come first.
    fn wanted(&self) -> usize {
        if self.is_in_key_order() || self.limit == 0 {
            self.limit.saturating_sub(self.passed)
        } else {
            usize::MAX
        }
    }

    pub fn next_page(&self, range: KeyRange) -> PageQuery {
        let needs_values =
            !self.request.keys_only || self.request.sort_target() == SortTarget::Value;
        let (detail, limit) = match self.wanted() {
            wanted @ 1.. if needs_values && !self.fetches_values_last() => (Detail::Values, wanted),
            _ => (Detail::Keys, usize::MAX),
        };
        PageQuery {
            range,
            reverse: self.is_reversed(),
            limit: limit.min(limits::PAGE_ENTRIES),
            detail,
        }
    }

    /// `entries` are what `query` found at `snapshot`.
    pub async fn offer_page(
        &mut self,
        entries: Vec<Entry>,
        query: PageQuery,
        snapshot: Timestamp,
        room: &mut Room,
    ) -> Result<()> {
        let kvs: Vec<_> = entries.into_iter().map(key_value).collect();
        let taken = &kvs[..kvs.len().min(self.wanted())];
        let bytes = taken.iter().map(size).sum();
        let can_read_again = self.is_in_key_order() && !self.has_filters() && !taken.is_empty();
        if can_read_again && !(self.spans.is_empty() && room.should_keep(bytes)) {
            room.count(bytes)?;
            let query = PageQuery { limit: taken.len(), ..query };
            self.spans.push(Span { query, snapshot, bytes: taken.iter().map(field_bytes).sum() });
            (self.count, self.passed) = (self.count + kvs.len() as i64, self.passed + kvs.len());
            return Ok(());
        }
        kvs.into_iter().try_for_each(|kv| self.offer(kv, room))?;
        if self.kvs.len() > self.limit.saturating_mul(2) {
            self.sort_and_cut(room).await;
        }
        Ok(())
    }

    pub fn offer(&mut self, mut kv: KeyValue, room: &mut Room) -> Result<()> {
        let within = |revision, least, most| revision >= least && (most == 0 || revision <= most);
        let (asked, is_wanted) = (self.request, self.wanted() > 0);
        let passes = within(kv.mod_revision, asked.min_mod_revision, asked.max_mod_revision)
            && within(kv.create_revision, asked.min_create_revision, asked.max_create_revision);
        (self.count, self.passed) = (self.count + 1, self.passed + usize::from(passes));
        if passes && is_wanted {
            // A copy, as a part of a page would keep all of that page.
            if !self.is_in_key_order() || self.has_filters() {
                kv.key = Bytes::copy_from_slice(&kv.key);
            }
            room.take(size(&kv))?;
            self.kvs.push(kv);
        }
        Ok(())
    }

    pub async fn sort_and_cut(&mut self, room: &mut Room) {
        if self.is_in_key_order() {
            return;
        }
        let (mut kvs, target, order) =
            (mem::take(&mut self.kvs), self.request.sort_target(), self.request.sort_order());
        self.kvs = blocking_if(kvs.len() > 1000, move || {
            kvs.sort_by(|a, b| {
                let (a, b) = if order == SortOrder::Descend { (b, a) } else { (a, b) };
                match target {
                    SortTarget::Key => a.key.cmp(&b.key),
                    SortTarget::Version => a.version.cmp(&b.version),
                    SortTarget::Create => a.create_revision.cmp(&b.create_revision),
                    SortTarget::Mod => a.mod_revision.cmp(&b.mod_revision),
                    SortTarget::Value => a.value.cmp(&b.value),
                }
            });
            kvs
        })
        .await;
        room.give_back(self.kvs.drain(self.limit.min(self.kvs.len())..).map(|kv| size(&kv)).sum());
    }

    pub fn finish(mut self) -> Found {
        self.kvs.iter_mut().filter(|_| self.request.keys_only).for_each(|kv| kv.value.clear());
        let more = !self.request.count_only && self.passed > self.limit;
        Found { kvs: self.kvs, spans: self.spans, more, count: self.count }
    }
}
