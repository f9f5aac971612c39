//! Bytes that were never a version or a change give an error, and never a panic.

use proptest::prelude::*;

use super::*;
use crate::{
    arbitrary::{bytes, damage, seeded},
    mvcc::version::{Attributes, Value},
};

proptest! {
    #![proptest_config(seeded(4096))]

    #[test]
    fn a_change_comes_back_whole_and_a_damaged_one_is_refused_or_is_read_within_its_bounds(
        (key, value, skips) in (bytes(), bytes(), bytes()),
        [expires_at, created, writes, lease, link, depth, mod_revision, create_revision]: [u64; 8],
        damage in damage(),
    ) {
        let attributes = Attributes { expires_at, created, writes, lease: u64::into(lease), mod_revision, create_revision };
        let old = Stored { timestamp: 7, value: Value::Inline(&value), attributes, link, depth, skips: &skips };
        let mut encoded = Vec::new();
        Change { timestamp: 9, key: &key, deleted: true, replaced: Some(old) }.encode(&mut encoded);
        let read = Change::decode(&encoded)?;
        prop_assert_eq!((read.timestamp, read.key, read.deleted, read.replaced), (9, &key[..], true, Some(old)));

        let damaged = damage.to(encoded);
        if let Ok(Change { timestamp, replaced: Some(old), .. }) = Change::decode(&damaged) {
            prop_assert!(old.timestamp < timestamp && old.link_towards(0) <= old.link);
            prop_assert!(!matches!(old.value, Value::Inline(value) if !damaged.ends_with(value)));
        }
    }
}
