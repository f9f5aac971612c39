//! Revisions are timestamps made small: `(milliseconds since 2020) << 12 | logical`.
//!
//! That stays below 2^53 until 2089, so JSON tools keep it exact. Each commit has a revision of its own.
//! Commits from before peer protocol 2 may share the last revision of their millisecond, and then count as one.

use neap_proto::Timestamp;

use crate::{mvcc::LOGICAL_BITS, pb::test::Interval};

const EPOCH_MS: u64 = 1_577_836_800_000;
const LAST_LOGICAL: u64 = (1 << LOGICAL_BITS) - 1;

/// 0 only for [`Timestamp::ZERO`].
pub(super) fn of(timestamp: impl Into<Timestamp>) -> i64 {
    let timestamp = timestamp.into();
    let logical = LAST_LOGICAL.min(timestamp.logical().into());
    let revision =
        timestamp.unix_ms().checked_sub(EPOCH_MS).map_or(0, |ms| ms << LOGICAL_BITS | logical);
    (revision as i64).max((timestamp != Timestamp::ZERO).into())
}

/// The last timestamp whose revision is no higher than this.
pub(super) fn end(revision: i64) -> Timestamp {
    let Ok(revision @ 1..) = u64::try_from(revision) else { return Timestamp::ZERO };
    let first = Timestamp::from_unix_ms(EPOCH_MS + (revision >> LOGICAL_BITS)).get();
    match revision & LAST_LOGICAL {
        LAST_LOGICAL => first | u64::from(u16::MAX),
        logical => first | logical,
    }
    .into()
}

/// The timestamps that have this revision, which must not be negative.
pub(super) fn timestamps(revision: i64) -> Interval {
    let least = if revision > 0 { end(revision - 1).next().get() } else { 0 };
    Interval { least, most: end(revision).get() }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_timestamp_lies_in_its_revision_and_in_no_other() {
        let in_2089 = 3_755_289_600_000;
        for ms in [0, 5, EPOCH_MS - 1, EPOCH_MS, EPOCH_MS + 1, 1_798_000_000_000, in_2089] {
            for logical in [0, 1, 2, 4094, 4095, 4096, 65_535] {
                let timestamp = Timestamp::from_unix_ms(ms).get() + logical;
                let revision = of(timestamp);
                let Interval { least, most } = timestamps(revision);
                assert!((least..=most).contains(&timestamp) && revision < 1 << 53, "{timestamp}");
                assert_eq!((of(least), of(most), of(most + 1)), (revision, revision, revision + 1));
                assert!(least == most || logical >= 4095 || ms <= EPOCH_MS);
            }
        }
        assert_eq!(end(i64::MAX), Timestamp::MAX);
    }
}
