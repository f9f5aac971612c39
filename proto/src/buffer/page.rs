use std::ops::ControlFlow;

use crate::{
    KeyRange, Timestamp, limits,
    v1::{Entry, ScanResponse},
};

/// The start of a scan, bounded to fit in one response.
#[derive(Clone, Debug, Default)]
pub struct Page {
    pub entries: Vec<Entry>,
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

    pub fn into_response(self, snapshot: Timestamp) -> ScanResponse {
        ScanResponse { entries: self.entries, snapshot: snapshot.get(), remaining: self.remaining }
    }
}

impl From<ScanResponse> for Page {
    fn from(response: ScanResponse) -> Self {
        Self { entries: response.entries, remaining: response.remaining, bytes: 0 }
    }
}
