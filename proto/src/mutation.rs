//! Short ways to build the writes of the API, for Neap's own crates.

use std::time::Duration;

use bytes::Bytes;

use crate::{
    KeyRange,
    v1::{
        Mutation,
        mutation::{Add, Kind, Put},
    },
};

#[doc(hidden)]
impl Mutation {
    pub fn put(key: Bytes, value: Bytes) -> Self {
        Put { key, value, ..Put::default() }.into()
    }

    /// A part of a millisecond counts as a whole one, so that the key never expires early.
    pub fn put_with_ttl(key: Bytes, value: Bytes, ttl: Duration) -> Self {
        let ttl_ms = ttl.as_nanos().div_ceil(1_000_000).try_into().unwrap_or(u64::MAX);
        Put { key, value, ttl_ms: Some(ttl_ms), expires_at: 0 }.into()
    }

    /// An `expires_at` of 0 means never.
    pub fn put_until(key: Bytes, value: Bytes, expires_at: u64) -> Self {
        Put { key, value, ttl_ms: None, expires_at }.into()
    }

    pub fn add(key: Bytes, delta: i64) -> Self {
        Self { kind: Some(Kind::Add(Add { key, delta })) }
    }

    pub fn delete(key: Bytes) -> Self {
        Self { kind: Some(Kind::Delete(key)) }
    }

    pub fn delete_range(range: KeyRange) -> Self {
        Self { kind: Some(Kind::DeleteRange(range)) }
    }
}

#[doc(hidden)]
impl From<Put> for Mutation {
    fn from(put: Put) -> Self {
        Self { kind: Some(Kind::Put(put)) }
    }
}
