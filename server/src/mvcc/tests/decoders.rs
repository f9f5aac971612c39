//! Bytes that were never a key or a version give an error. Whatever is accepted is exactly what the
//! encoder writes, so two records can never stand for one version.

use neap_proto::Timestamp;
use proptest::prelude::*;

use crate::{
    arbitrary::{bytes, damage, seeded},
    mvcc::{
        Version,
        keys::{self, Key},
    },
};

fn check_key(stored: &[u8]) {
    if let Ok(Key::Version(key)) = keys::decode(stored) {
        assert_eq!(keys::version(&keys::user_key(key.prefix), key.timestamp), stored);
    }
    // Scans use the cheaper decoder.
    if let Ok(key) = keys::VersionKey::decode(stored) {
        assert!(keys::user_key(key.prefix).len() < stored.len());
        assert!(keys::after_versions(key.prefix).as_slice() > stored);
    }
}

proptest! {
    #![proptest_config(seeded(4096))]

    #[test]
    fn noise_in_any_table_is_refused_or_is_a_key(table in "[cgmortv]", rest in bytes()) {
        check_key(&rest);
        check_key(&[table.as_bytes(), &rest].concat());
    }

    #[test]
    fn a_damaged_key_is_refused_or_is_another_key(key in bytes(), at: u64, damage in damage()) {
        let stored = keys::version(&key, at.into());
        prop_assert_eq!(keys::decode(&stored).is_ok(), !key.is_empty());
        check_key(&damage.to(stored));
    }

    #[test]
    fn a_damaged_record_is_refused_or_is_read_within_its_bounds(value in bytes(), expires_at in 0..2u64, damage in damage()) {
let version = Version { timestamp: 7.into(), value: Some(value.into()), expires_at, ..Version::default() };
let encoded = version.encode(b"key", &Version::default(), Timestamp::ZERO);
prop_assert_eq!(Version::decode(7.into(), &encoded.stored, 7.into())?, encoded.version);
let damaged = damage.to(encoded.stored.to_vec());
if let Ok(read) = Version::decode(7.into(), &damaged, Timestamp::MAX) {
prop_assert!(read.value.is_none_or(|value| damaged.ends_with(&value)));
}
}
}
