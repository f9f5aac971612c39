//! The keys that a scan or a watch asks for. Its rights are checked on the very range that it then reads.

use neap_proto::{
    KeyRange, Result,
    buffer::{Detail, PageQuery},
    check,
    v1::{ScanRequest, WatchRequest, scan_request, watch_request},
};

pub(crate) trait ToRange {
    fn to_range(&self) -> KeyRange;
}

impl ToRange for ScanRequest {
    fn to_range(&self) -> KeyRange {
        match &self.keys {
            Some(scan_request::Keys::Range(range)) => range.clone(),
            Some(scan_request::Keys::Prefix(prefix)) => KeyRange::prefix(prefix),
            None => KeyRange::all(),
        }
    }
}

impl ToRange for WatchRequest {
    /// It is copied, so that a long-lived watch does not keep the connection's buffer alive.
    fn to_range(&self) -> KeyRange {
        match &self.keys {
            Some(watch_request::Keys::Key(key)) => KeyRange::key(key),
            Some(watch_request::Keys::Range(range)) => KeyRange::new(&range.start, &range.end),
            Some(watch_request::Keys::Prefix(prefix)) => KeyRange::prefix(prefix),
            None => KeyRange::all(),
        }
    }
}

/// Checks a [`ScanRequest`], but for its choice of snapshot.
pub(crate) fn page_query(request: &ScanRequest) -> Result<PageQuery> {
    let range = request.to_range();
    check::range(&range)?;
    let limit = request.limit.try_into().ok().filter(|&limit| limit > 0).unwrap_or(usize::MAX);
    let detail = match (request.count_only, request.keys_only) {
        (true, _) => Detail::Count,
        (false, true) => Detail::Keys,
        (false, false) => Detail::Values,
    };
    Ok(PageQuery { range, reverse: request.reverse, limit, detail })
}
