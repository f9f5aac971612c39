//! Expiry: a key whose TTL has run out is deleted by a commit like any other.
//!
//! Each version with a TTL has an entry in an index ordered by when it expires, and collection removes
//! the two together. The leader searches the index and proposes the keys that are due. Applying that
//! deletes only those that are still due, so an overwrite in between wins.
//!
//! Invariant: a version is filed after its own timestamp. So an entry at or before the applied
//! timestamp is never added later, and the search need not pass there again.

use std::io;

use bytes::Bytes;
use neap_proto::{Timestamp, limits, v1::Mutation};

use super::{Store, apply::Applier, keys};
use crate::pb::Expire;

/// How much of the index one search reads.
const SEARCH_ENTRIES: usize = 4096;

impl Store {
    /// What to propose for the keys that expired before `now`, with whether more may be due; `None` if
    /// there is nothing to do.
    pub fn due(&self, now: Timestamp) -> io::Result<Option<(Expire, bool)>> {
        let meta = self.meta.lock().clone();
        let start = keys::expiries_from(0).max(meta.expiry_cursor.to_vec());
        let end = keys::expiries_from(now.get());
        if start >= end || !meta.restoring.is_empty() {
            return Ok(None);
        }
        let mut entries = self.records.range(&start, &end, false);
        let (mut due, mut seen, mut bytes, mut stopped_at) = (Vec::new(), 0, 0, None);
        while let Some((entry, key)) = entries.next()? {
            if seen == SEARCH_ENTRIES || bytes >= limits::PAGE_BYTES {
                stopped_at = Some(entry.to_vec());
                break;
            }
            seen += 1;
            // A version that is not published yet is past the cursor below, and is found again.
            if self.newest_published(key)?.expires_before(now.get()) {
                bytes += key.len();
                due.push(Bytes::copy_from_slice(key));
            }
        }
        let more = stopped_at.is_some();
        let cursor = stopped_at.unwrap_or(end).min(keys::expiries_from(meta.applied)).into();
        Ok((seen > 0).then_some((Expire { keys: due, now: now.get(), cursor }, more)))
    }
}

impl Applier<'_> {
    pub(super) fn expire(&mut self, expire: Expire) -> io::Result<()> {
        // A restore counts its keys at the end, so none may go meanwhile.
        if !self.meta.restoring.is_empty() {
            return Ok(());
        }
        let mut deletes = Vec::new();
        for key in expire.keys {
            if self.newest(&key)?.expires_before(expire.now) {
                deletes.push(Mutation::delete(key));
            }
        }
        if !deletes.is_empty() {
            self.mutate(deletes)?.map_err(io::Error::other)?;
        }
        if expire.cursor > self.meta.expiry_cursor {
            self.meta.expiry_cursor = Bytes::copy_from_slice(&expire.cursor);
        }
        Ok(())
    }
}
