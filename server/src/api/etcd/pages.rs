//! Reads the keys of a range in key order, a page at a time, and counts those that it does not read.

use std::{collections::VecDeque, sync::Arc};

use neap_etcd_proto::{KeyValue, RangeRequest, range_request::SortOrder};
use neap_proto::{
    Error, KeyRange, Result, Timestamp,
    buffer::{Detail, PageQuery},
    limits,
    v1::{Entry, open_transaction::Kind},
};

use super::translate::{is_in_key_order, revision_filter};
use crate::{
    api::call::Context,
    caller::{Account, Charge, Resource},
    kv::StoreReader,
    mvcc::RevisionFilter,
    snapshots::OpenScan,
};

/// Some of a range, with the snapshot to read it at.
pub(super) type Part = (KeyRange, Timestamp);

pub(super) fn key_value(
    Entry { key, value, writes, lease, mod_revision, create_revision, .. }: Entry,
) -> KeyValue {
    let [create_revision, mod_revision, version, lease] =
        [create_revision, mod_revision, writes, lease].map(|number| number as i64);
    KeyValue { key, value, create_revision, mod_revision, version, lease }
}

pub(super) struct Pages {
    reader: Arc<StoreReader>,
    account: Arc<Account>,
    /// In the order in which they are read.
    whole: Vec<Part>,
    unread: VecDeque<Part>,
    reverse: bool,
    filter: RevisionFilter,
    pub detail: Detail,
    /// The most keys that it gives in all.
    pub limit: usize,
    given: usize,
}

impl Pages {
    /// `parts` are in key order.
    pub fn new(cx: Context<'_>, request: &RangeRequest, mut parts: Vec<Part>) -> Self {
        let reverse = is_in_key_order(request) && request.sort_order() == SortOrder::Descend;
        if reverse {
            parts.reverse();
        }
        Self {
            reader: cx.node.reader.clone(),
            account: cx.caller.account.clone(),
            unread: parts.clone().into(),
            whole: parts,
            reverse,
            filter: revision_filter(request),
            detail: if request.keys_only { Detail::Keys } else { Detail::Values },
            limit: usize::try_from(request.limit)
                .ok()
                .filter(|&limit| limit > 0)
                .unwrap_or(usize::MAX),
            given: 0,
        }
    }

    /// A page may be empty, and still not be the last.
    pub async fn next(&mut self) -> Result<Option<Vec<KeyValue>>> {
        let Some((range, snapshot)) = self.unread.pop_front_if(|_| self.given < self.limit) else {
            return Ok(None);
        };
        let limit = (self.limit - self.given).min(limits::PAGE_ENTRIES);
        let query = PageQuery { range, reverse: self.reverse, limit, detail: self.detail };
        tokio::task::consume_budget().await;
        let page = self.reader.read_page_where(query, self.filter, snapshot, &self.account).await?;
        if let Some(remaining) = page.remaining {
            self.unread.push_front((remaining, snapshot));
        }
        self.given += page.entries.len();
        Ok(Some(page.entries.into_iter().map(key_value).collect()))
    }

    /// The keys that it has given so far, to be read once more.
    pub fn again(&self) -> Self {
        let (reader, account, whole) =
            (self.reader.clone(), self.account.clone(), self.whole.clone());
        Self {
            reader,
            account,
            unread: whole.clone().into(),
            whole,
            limit: self.given,
            given: 0,
            ..*self
        }
    }

    pub fn oldest_snapshot(&self) -> Option<Timestamp> {
        self.whole.iter().map(|&(_, snapshot)| snapshot).min()
    }

    /// The `more` and `count` of a response that has the keys so far. As in etcd, the count ignores the filter.
    pub async fn finish(mut self) -> Result<(bool, i64)> {
        if self.filter == RevisionFilter::ALL {
            let rest = self.count_in(self.unread.iter()).await?;
            return Ok((rest > 0, self.given as i64 + rest));
        }
        (self.detail, self.limit) = (Detail::Keys, self.given + 1);
        while self.next().await?.is_some() {}
        Ok((self.given == self.limit, self.count().await?))
    }

    /// How many keys the whole range has.
    pub async fn count(&self) -> Result<i64> {
        self.count_in(self.whole.iter()).await
    }

    async fn count_in(&self, parts: impl Iterator<Item = &Part>) -> Result<i64> {
        let mut count = 0;
        for (range, snapshot) in parts {
            let mut uncounted = Some(range.clone());
            while let Some(range) = uncounted {
                tokio::task::consume_budget().await;
                let query =
                    PageQuery { detail: Detail::Count, ..PageQuery::new(range, false, usize::MAX) };
                let page = self.reader.read_page(query, *snapshot, &self.account).await?;
                (count, uncounted) = (count + page.count() as i64, page.remaining);
            }
        }
        Ok(count)
    }
}

/// Holds the watermark back for an answer that is read while it is sent. It counts as a scan.
pub(super) struct Hold {
    open: OpenScan,
    _slot: Charge,
}

impl Hold {
    pub fn new(cx: Context<'_>, snapshot: Timestamp) -> Result<Self> {
        let _slot = cx.caller.account.charge(Resource::Scans, 1)?;
        let open = cx.node.snapshots.open(Kind::Scan, cx.caller, || snapshot);
        Ok(Self { open: OpenScan::new(open, &cx.node.config), _slot })
    }

    /// Goes before each read. Fails once the caller has left the answer unread for too long.
    pub fn touch(&self) -> Result<()> {
        // To etcd's clients, *expired* would speak of a lease.
        self.open.touch().map_err(|error| Error::unavailable(error.to_string()))
    }
}
