//! Counts keys and bytes without a pass over them.
//!
//! The live table's pages hold the count as of now. A count in the past corrects that by the keys that have changed since,
//! which the pages' stamps lead to. So it costs a search, and a step for each such key.

use std::io;

use bytes::Bytes;
use neap_proto::{
    KeyRange, Result, Timestamp,
    v1::{UsageResponse, usage_response::Group},
};

use super::{
    Store,
    read::Budget,
    state::{Reader, Table},
    version::{Stored, live_bytes},
};
use crate::storage::btree::{Access, Totals};

/// The most groups in one page of [`Store::usage`], and the most bytes of their prefixes.
const PAGE_GROUPS: usize = 2048;
const PAGE_PREFIX_BYTES: usize = 256 << 10;

impl Store {
    /// The first groups of the keys in `range`. A group's keys share `depth` parts after their first `prefix_bytes`.
    pub fn usage(
        &self,
        range: KeyRange,
        prefix_bytes: usize,
        depth: usize,
        snapshot: Timestamp,
    ) -> Result<UsageResponse> {
        self.read(&self.state(), snapshot, Access::Disk, |reader| {
            let (mut groups, mut bytes, mut budget) = (Vec::new(), 0, Budget::new(reader.access));
            let mut unread = Some(range);
            while groups.len() < PAGE_GROUPS
                && bytes < PAGE_PREFIX_BYTES
                && !budget.is_spent()
                && let Some(range) = unread.take()
            {
                let Some(first) = reader.first_key(&range, snapshot.get())? else { break };
                let (prefix, end) = group_of(&first, prefix_bytes, depth);
                let group = KeyRange { start: first, end: end.clone() };
                let (totals, rest) =
                    reader.count(&group, false, snapshot.get(), true, &mut budget)?;
                bytes += prefix.len();
                if totals.keys > 0 {
                    groups.push(Group { prefix, keys: totals.keys, bytes: totals.bytes });
                }
                let start = rest.map_or(end, |rest| rest.start);
                unread = Some(KeyRange { start, ..range }).filter(|rest| !rest.start.is_empty());
                budget.spend(0)?;
            }
            let next = unread.filter(|rest| !rest.is_empty()).unwrap_or_default().start;
            Ok(UsageResponse { groups, next, snapshot: snapshot.get() })
        })
    }
}

/// The prefix of the group that `key` is in, and the first key after that group.
fn group_of(key: &Bytes, prefix_bytes: usize, depth: usize) -> (Bytes, Bytes) {
    let mut end = prefix_bytes;
    for _ in 0..depth {
        match key.iter().skip(end + 1).position(|&byte| byte == b'/') {
            Some(at) => end += at + 2,
            None => return (key.clone(), KeyRange::key(key).end),
        }
    }
    (key.slice(..end), KeyRange::prefix(&key[..end]).end)
}

impl Reader<'_> {
    /// The first key in `range` that may have been present at `snapshot`.
    fn first_key(self, range: &KeyRange, snapshot: u64) -> io::Result<Option<Bytes>> {
        let candidates = self.candidates(range, false, None, snapshot)?;
        Ok(candidates.current().map(|entry| Bytes::copy_from_slice(entry.key)))
    }

    /// Counts the keys of `range` at `snapshot`, until `budget` is spent. Returns what is left of the range too.
    /// The bytes are right only `with_bytes`, which costs a read of the history for each changed key.
    pub(super) fn count(
        self,
        range: &KeyRange,
        reverse: bool,
        snapshot: u64,
        with_bytes: bool,
        budget: &mut Budget,
    ) -> io::Result<(Totals, Option<KeyRange>)> {
        let (mut correction, mut remaining) = (Totals::default(), None);
        let mut changed = self.candidates(range, reverse, Some(snapshot), snapshot)?;
        while let Some(entry) = changed.current() {
            let newest = Stored::in_entry(entry)?;
            let was_present_all_along =
                newest.is_present() && newest.attributes.created <= snapshot;
            if with_bytes || !was_present_all_along {
                let totals = |version: Stored| {
                    version
                        .value
                        .len()
                        .map(|bytes| Totals::of_one(live_bytes(entry.key, bytes)))
                        .unwrap_or_default()
                };
                correction = correction
                    + self.go_back(newest, snapshot, |then| Ok(totals(then)))?
                    - totals(newest);
            }
            if budget.spend(entry.key.len())? {
                remaining = range.past(entry.key, reverse);
                break;
            }
            changed.advance()?;
        }
        let counted = range.covered(remaining.as_ref(), reverse);
        Ok((self.totals(Table::Live, &counted.start, &counted.end)? + correction, remaining))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_part_ends_at_the_first_slash_after_its_first_byte() {
        for (key, prefix_bytes, depth, group) in [
            ("orders/17/paid", 0, 1, "orders/"),
            ("orders/17/paid", 0, 2, "orders/17/"),
            ("orders/17/paid", 7, 1, "orders/17/"),
            ("orders/17/paid", 6, 1, "orders/17/"),
            ("orders/17/paid", 0, 3, "orders/17/paid"),
            ("/registry/pods/a", 0, 1, "/registry/"),
            ("orders/", 7, 1, "orders/"),
            ("plain", 2, 1, "plain"),
        ] {
            assert_eq!(group_of(&key.into(), prefix_bytes, depth).0, group, "{key}");
        }
    }
}
