//! Short ways to build the messages of the API, for Neap's own crates.

use std::time::Duration;

use bytes::Bytes;

use crate::{
    KeyRange,
    v1::{
        GetResponse, Lookup, Mutation,
        mutation::{Add, Kind, Put},
    },
};

#[doc(hidden)]
impl crate::v1::Condition {
    /// That `key` is there, and has been since `created`.
    #[doc(hidden)]
    pub fn created(key: Bytes, created: crate::Timestamp) -> Self {
        // No key was created at 0, which would mean no such condition.
        Self { key, version: u64::MAX, created: created.get().max(1) }
    }
}

impl Mutation {
    pub fn put(key: Bytes, value: Bytes) -> Self {
        Put { key, value, ..Put::default() }.into()
    }

    /// A part of a millisecond counts as a whole one, so that the key never expires early.
    pub fn put_with_ttl(key: Bytes, value: Bytes, ttl: Duration) -> Self {
        let ttl_ms = ttl.as_nanos().div_ceil(1_000_000).try_into().unwrap_or(u64::MAX);
        Put { key, value, ttl_ms: Some(ttl_ms), ..Put::default() }.into()
    }

    /// An `expires_at` of 0 means never.
    pub fn put_until(key: Bytes, value: Bytes, expires_at: u64) -> Self {
        Put { key, value, expires_at, ..Put::default() }.into()
    }

    /// No lease has the id 0, and a put that names it must fail rather than last for ever.
    pub fn put_with_lease(key: Bytes, value: Bytes, lease: u64) -> Self {
        let lease = if lease == 0 { u64::MAX } else { lease };
        Put { key, value, lease, ..Put::default() }.into()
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

#[doc(hidden)]
impl From<GetResponse> for Lookup {
    fn from(response: GetResponse) -> Self {
        let GetResponse { value, version, expires_at, created, writes, lease, .. } = response;
        Self { value, version, expires_at, created, writes, lease }
    }
}
