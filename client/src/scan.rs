//! Scans as streams. Each page is a call of its own, so a scan carries on from any node, and one
//! that is not polled costs the cluster nothing but its pin.

use std::{
    fmt,
    pin::Pin,
    task::{Context, Poll, ready},
};

use base64::{Engine, prelude::BASE64_URL_SAFE_NO_PAD};
use futures::{Stream, TryStreamExt, future::BoxFuture};
use neap_proto::{
    Error, KeyRange, Result,
    buffer::{Detail, Page, PageQuery},
    check, v1,
};

use crate::{Entry, read::Reader, workspace::Workspace};

/// A stream of the entries in a range, in key order. It ends after its first error.
///
/// It fetches a page at a time, and the client's timeout applies to each page.
///
/// ```no_run
/// # async fn example(db: neap_client::Client) -> neap_client::Result<()> {
/// use futures::TryStreamExt;
/// use neap_client::KeyRange;
///
/// let mut newest = db.scan(KeyRange::prefix("orders/")).reverse().limit(10);
/// while let Some(order) = newest.try_next().await? {
///     println!("{:?} was written at {}", order.key, order.version);
/// }
/// let a_to_m: Vec<_> = db.scan("a".."n").try_collect().await?;
/// # Ok(()) }
/// ```
#[must_use = "a scan reads nothing until it is polled"]
pub struct Scan {
    /// `None` after the last page, which lets go of the snapshot.
    unread: Option<Unread>,
    reverse: bool,
    limit: usize,
    detail: Detail,
    fetched: std::vec::IntoIter<v1::Entry>,
    fetching: Option<BoxFuture<'static, Result<Page>>>,
}

#[derive(Clone)]
struct Unread {
    reader: Reader,
    transaction: Option<Workspace>,
    range: KeyRange,
}

impl Scan {
    pub(crate) fn new(reader: Reader, transaction: Option<Workspace>, range: KeyRange) -> Self {
        Self {
            unread: Some(Unread { reader: reader.steady(), transaction, range }),
            reverse: false,
            limit: usize::MAX,
            detail: Detail::Values,
            fetched: Default::default(),
            fetching: None,
        }
    }

    /// Stops after `entries` entries. In a serializable transaction, writes beyond the last of them
    /// then cause no conflict.
    pub fn limit(mut self, entries: usize) -> Self {
        self.limit = entries;
        self
    }

    /// Goes from the last key to the first. Call it before the scan is first polled.
    pub fn reverse(mut self) -> Self {
        self.reverse = true;
        self
    }

    /// Leaves each entry's value empty, so that the values are neither read nor sent. Call it before the scan is
    /// first polled.
    pub fn keys_only(mut self) -> Self {
        self.detail = Detail::Keys;
        self
    }

    /// Reads up to `size` entries: the first ones, or those after an earlier page's [`cursor`](ScanPage::cursor).
    ///
    /// A cursor is only a position, so it never expires, and any process can use it with the same range and direction.
    /// Each page has its own snapshot, unless the scans are those of one [`Snapshot`](crate::Snapshot).
    pub async fn page(mut self, size: usize, cursor: Option<&str>) -> Result<ScanPage> {
        if size == 0 {
            return Err(Error::invalid("a page must have room for an entry"));
        }
        if let Some((cursor, unread)) = cursor.zip(self.unread.take_if(|_| cursor.is_some())) {
            let last = BASE64_URL_SAFE_NO_PAD.decode(cursor).ok();
            let last = last.filter(|key| !key.is_empty() && unread.range.contains(key));
            let last =
                last.ok_or_else(|| Error::invalid("the cursor is not from a scan of this range"))?;
            self.unread =
                unread.range.past(&last, self.reverse).map(|range| Unread { range, ..unread });
        }
        // One more entry tells whether this page is the last.
        self.limit = self.limit.min(size.saturating_add(1));
        let mut entries: Vec<_> = self.try_collect().await?;
        let cursor =
            (entries.len() > size).then(|| BASE64_URL_SAFE_NO_PAD.encode(&entries[size - 1].key));
        entries.truncate(size);
        Ok(ScanPage { entries, cursor })
    }
}

/// Some entries of a scan, from [`Scan::page`].
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct ScanPage {
    /// The entries, in scan order.
    pub entries: Vec<Entry>,
    /// Where the next page starts, as text that fits in a URL; `None` after the last. It holds the last key, unencrypted.
    pub cursor: Option<String>,
}

impl Unread {
    async fn next_page(self, reverse: bool, limit: usize, detail: Detail) -> Result<Page> {
        check::range(&self.range)?;
        let query = PageQuery { range: self.range, reverse, limit, detail };
        match self.transaction {
            Some(transaction) => transaction.page(&self.reader, query).await,
            None => self.reader.page(query).await,
        }
    }
}

impl Stream for Scan {
    type Item = Result<Entry>;

    fn poll_next(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<Self::Item>> {
        self.get_mut().poll_entry(cx).map_ok(Entry::from_wire)
    }
}

impl Scan {
    /// The entries with all that the node tells of them.
    pub(crate) fn on_wire(mut self) -> impl Stream<Item = Result<v1::Entry>> {
        futures::stream::poll_fn(move |cx| self.poll_entry(cx))
    }

    fn poll_entry(&mut self, cx: &mut Context<'_>) -> Poll<Option<Result<v1::Entry>>> {
        while self.limit > 0 {
            if let Some(mut entry) = self.fetched.next() {
                // A node of the first release sends the values all the same.
                if self.detail == Detail::Keys {
                    entry.value.clear();
                }
                self.limit -= 1;
                return Poll::Ready(Some(Ok(entry)));
            }
            let Some(unread) = &self.unread else { break };
            let fetch =
                || Box::pin(unread.clone().next_page(self.reverse, self.limit, self.detail)) as _;
            let page = ready!(self.fetching.get_or_insert_with(fetch).as_mut().poll(cx));
            self.fetching = None;
            let unread = self.unread.take();
            let page = page?;
            let remaining = page.remaining.filter(|_| page.entries.len() < self.limit);
            self.unread = unread.zip(remaining).map(|(unread, range)| Unread { range, ..unread });
            self.fetched = page.entries.into_iter();
        }
        Poll::Ready(None)
    }
}

impl fmt::Debug for Scan {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let unread = self.unread.as_ref().map(|unread| &unread.range);
        f.debug_struct("Scan").field("unread", &unread).finish_non_exhaustive()
    }
}
