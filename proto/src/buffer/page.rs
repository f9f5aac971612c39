use std::ops::ControlFlow;

use crate::{
    KeyRange, Timestamp, limits,
    v1::{Entry, ScanResponse},
};

/// How much a scan tells of each key.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Detail {
    Values,
    /// Each entry's value is left empty.
    Keys,
    /// As `Keys`, but a response has only their number. With no limit, the keys need not be read at all.
    Count,
}

/// A read of the first page of a range.
#[derive(Clone, Debug)]
pub struct PageQuery {
    pub range: KeyRange,
    pub reverse: bool,
    /// The most entries.
    pub limit: usize,
    pub detail: Detail,
}

impl PageQuery {
    pub fn new(range: KeyRange, reverse: bool, limit: usize) -> Self {
        Self { range, reverse, limit, detail: Detail::Values }
    }
}

/// The start of a scan, bounded to fit in one response.
#[derive(Clone, Debug, Default)]
pub struct Page {
    pub entries: Vec<Entry>,
    /// For [`Detail::Count`], how many keys it covers besides `entries`.
    pub counted: u64,
    /// The part of the range that is still unread; `None` once it is exhausted.
    pub remaining: Option<KeyRange>,
    bytes: usize,
}

impl Page {
    /// Adds the next entry of a scan of `range`. Once the page is full it sets `remaining` and breaks.
    /// It looks no further than that entry, so a scan with a limit covers no more than it returned.
    pub fn push(
        &mut self,
        entry: Entry,
        range: &KeyRange,
        reverse: bool,
        limit: usize,
    ) -> ControlFlow<()> {
        self.bytes += entry.key.len() + entry.value.len();
        let full = self.bytes >= limits::PAGE_BYTES
            || self.entries.len() + 1 >= limit.min(limits::PAGE_ENTRIES);
        if full {
            self.remaining = range.past(&entry.key, reverse);
        }
        self.entries.push(entry);
        if full { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
    }

    /// How many keys it covers.
    pub fn count(&self) -> u64 {
        self.counted + self.entries.len() as u64
    }

    pub fn into_response(self, detail: Detail, snapshot: Timestamp) -> ScanResponse {
        let (entries, count) = match detail {
            Detail::Count => (Vec::new(), self.count()),
            Detail::Values | Detail::Keys => (self.entries, 0),
        };
        ScanResponse {
            entries,
            count,
            snapshot: snapshot.get(),
            remaining: self.remaining,
            begun: None,
        }
    }
}

impl From<ScanResponse> for Page {
    fn from(response: ScanResponse) -> Self {
        Self {
            entries: response.entries,
            counted: response.count,
            remaining: response.remaining,
            bytes: 0,
        }
    }
}
