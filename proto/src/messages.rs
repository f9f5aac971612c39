//! Short ways to build the messages of the API, for Neap's own crates.

use std::time::Duration;

use bytes::Bytes;

use crate::{
    KeyRange,
    v1::{
        Entry, GetResponse, Lookup, Mutation, ScanRequest, ScanResponse,
        mutation::{Ack, Add, Append, Kind, Put},
        scan_request::Keys,
    },
};

/// A duration in milliseconds. A part of one counts as a whole one, so that nothing expires early.
pub fn whole_ms(duration: Duration) -> u64 {
    duration.as_nanos().div_ceil(1_000_000).try_into().unwrap_or(u64::MAX)
}

#[doc(hidden)]
impl ScanRequest {
    /// The request for the page after `page`, if there is one.
    pub fn after(self, page: &ScanResponse) -> Option<Self> {
        let returned = page.entries.len() as u64 + page.count;
        let remaining =
            page.remaining.clone().filter(|_| self.limit == 0 || returned < self.limit)?;
        let (keys, limit) = (Some(Keys::Range(remaining)), self.limit.saturating_sub(returned));
        Some(Self { keys, limit, at: Some(page.snapshot), stale: false, ..self })
    }
}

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

    pub fn put_with_ttl(key: Bytes, value: Bytes, ttl: Duration) -> Self {
        Put { key, value, ttl_ms: Some(whole_ms(ttl)), ..Put::default() }.into()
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

    #[doc(hidden)]
    pub fn append(prefix: Bytes, value: Bytes) -> Self {
        Self { kind: Some(Kind::Append(Append { prefix, value })) }
    }

    #[doc(hidden)]
    pub fn ack(ack: Ack) -> Self {
        Self { kind: Some(Kind::Ack(ack)) }
    }

    /// The one key that it writes, if it names that.
    #[doc(hidden)]
    pub fn key(&self) -> Option<&Bytes> {
        match self.kind.as_ref()? {
            Kind::Put(put) => Some(&put.key),
            Kind::Delete(key) => Some(key),
            Kind::Add(add) => Some(&add.key),
            Kind::Min(bound) | Kind::Max(bound) => Some(&bound.key),
            Kind::DeleteRange(_) | Kind::Append(_) | Kind::Ack(_) => None,
        }
    }

    /// The key that it puts or deletes. Unlike an update, that conflicts with another commit's write of the key.
    #[doc(hidden)]
    pub fn overwritten_key(&self) -> Option<&Bytes> {
        self.key().filter(|_| matches!(self.kind, Some(Kind::Put(_) | Kind::Delete(_))))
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

#[doc(hidden)]
impl Lookup {
    /// What was found for `key`; `None` if it is absent.
    pub fn into_entry(self, key: Bytes) -> Option<Entry> {
        let Self { value, version, expires_at, created, writes, lease } = self;
        Some(Entry {
            key,
            value: value?,
            version,
            expires_at,
            created,
            writes,
            lease,
            ..Entry::default()
        })
    }
}
