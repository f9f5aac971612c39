//! Reads at a snapshot.

use std::{io, ops::ControlFlow};

use bytes::{Bytes, BytesMut};
use neap_proto::{Error, KeyRange, Result, Timestamp, buffer::Page, v1::Entry};
use quick_cache::{Weighter, sync::Cache};

use super::{
    Store, Version,
    keys::{self, VersionKey},
};

const NEWEST_CACHE_BYTES: u64 = 48 << 20;
/// After stepping over this many versions of one key, a seek is cheaper than going on.
const STEPS_BEFORE_SEEK: usize = 8;
/// A page ends, even if empty, after this many keys, so that one call does bounded work.
const PAGE_KEYS_VISITED: usize = 20_000;

/// The newest version of recently used keys. An apply updates it before it publishes its timestamp.
pub(super) type NewestCache = Cache<Bytes, Version, VersionBytes>;

#[derive(Clone)]
pub(super) struct VersionBytes;

impl Weighter<Bytes, Version> for VersionBytes {
    fn weight(&self, key: &Bytes, version: &Version) -> u64 {
        const OVERHEAD_BYTES: usize = 224;
        (key.len() + version.value.as_ref().map_or(0, Bytes::len) + OVERHEAD_BYTES) as u64
    }
}

pub(super) fn newest_cache() -> NewestCache {
    Cache::with_weighter(100_000, NEWEST_CACHE_BYTES, VersionBytes)
}

impl Store {
    /// The version of `key` at `snapshot`, if memory can tell. It never blocks.
    pub fn get_cached(&self, key: &[u8], snapshot: Timestamp) -> Result<Option<Version>> {
        self.check(snapshot)?;
        let version = self.newest.get(key).filter(|newest| newest.timestamp <= snapshot);
        self.check(snapshot).map(|()| version)
    }

    /// The version of `key` at `snapshot`.
    pub fn get(&self, key: &[u8], snapshot: Timestamp) -> Result<Version> {
        self.check(snapshot)?;
        let mut version = self.newest_published(key).map_err(Error::internal)?;
        if version.timestamp > snapshot {
            version = self.seek(key, snapshot).map_err(Error::internal)?;
        }
        // Collection may have passed the snapshot during the read.
        self.check(snapshot).map(|()| version)
    }

    /// The first page of `range` at `snapshot`, with at most `limit` entries.
    pub fn scan(
        &self,
        range: &KeyRange,
        reverse: bool,
        limit: usize,
        snapshot: Timestamp,
    ) -> Result<Page> {
        self.check(snapshot)?;
        let mut page = Page::default();
        let mut visited = 0;
        let visit = |key: Bytes, version: Version| {
            visited += 1;
            match version.value {
                Some(value) => {
                    let entry = Entry {
                        key,
                        value,
                        version: version.timestamp.get(),
                        expires_at: version.expires_at,
                    };
                    page.push(entry, range, reverse, limit)
                }
                None if visited < PAGE_KEYS_VISITED => ControlFlow::Continue(()),
                None => {
                    page.remaining = range.past(&key, reverse);
                    ControlFlow::Break(())
                }
            }
        };
        self.walk(range, reverse, snapshot, visit).map_err(Error::internal)?;
        self.check(snapshot).map(|()| page)
    }

    /// Fails unless reads at `snapshot` are exact.
    pub fn check(&self, snapshot: Timestamp) -> Result<()> {
        // First, because the end of a restore raises the watermark before it shows here.
        self.check_whole()?;
        let watermark = self.watermark();
        if snapshot < watermark {
            return Err(Error::below_watermark(snapshot, watermark));
        }
        if snapshot > self.applied() {
            return Err(Error::internal(format!("snapshot {snapshot} is not applied yet")));
        }
        Ok(())
    }

    pub(super) fn newest_published(&self, key: &[u8]) -> io::Result<Version> {
        self.newest.get(key).map_or_else(|| self.load_newest(key), Ok)
    }

    /// Reads the newest published version from the engine, and caches it if it still is the newest.
    fn load_newest(&self, key: &[u8]) -> io::Result<Version> {
        let applied = self.applied();
        let version = self.seek(key, applied)?;
        // If `applied` has moved, the version may be outdated, or even collected; the caller's own
        // snapshot is no later than `applied`, so its last check covers that.
        if let Some(meta) = self.meta.try_lock()
            && meta.applied == applied.get()
        {
            self.newest.insert(Bytes::copy_from_slice(key), version.clone());
        }
        Ok(version)
    }

    /// The newest version of `key` at or below `snapshot`, from the engine.
    fn seek(&self, key: &[u8], snapshot: Timestamp) -> io::Result<Version> {
        let _tombstones = self.tombstones.read();
        self.seek_prefix(keys::version_prefix(key), snapshot)
    }

    fn seek_prefix(&self, prefix: Vec<u8>, snapshot: Timestamp) -> io::Result<Version> {
        let end = keys::after_versions(&prefix);
        let mut cursor = self.records.range(&keys::with_timestamp(prefix, snapshot), &end, false);
        match cursor.next()? {
            Some((key, stored)) => {
                Version::decode(VersionKey::decode(key)?.timestamp, stored, snapshot)
            }
            None => Ok(Version::default()),
        }
    }

    /// Visits each key in `range` that has any version, with its version at `snapshot`. They
    /// share memory with their neighbours, so copy what is to be kept.
    pub(super) fn walk(
        &self,
        range: &KeyRange,
        reverse: bool,
        snapshot: Timestamp,
        mut visit: impl FnMut(Bytes, Version) -> ControlFlow<()>,
    ) -> io::Result<()> {
        if range.is_empty() {
            return Ok(());
        }
        let _tombstones = self.tombstones.read();
        let (start, end) = keys::versions_in(range);
        let mut cursor = self.records.range(&start, &end, reverse);
        // The key whose versions the cursor is in, the best of them so far, and how many it has seen.
        let mut prefix = Vec::new();
        let mut best = Version::default();
        let (mut steps, mut arena) = (0, Arena::default());
        loop {
            let record = cursor.next()?;
            let key = record.map(|(key, _)| VersionKey::decode(key)).transpose()?;
            if key.as_ref().is_none_or(|key| key.prefix != prefix) {
                if steps > 0
                    && visit(arena.copy(&keys::user_key(&prefix)), std::mem::take(&mut best))
                        .is_break()
                {
                    return Ok(());
                }
                steps = 0;
            }
            let (Some(key), Some((_, stored))) = (key, record) else {
                return Ok(());
            };
            if steps == 0 {
                key.prefix.clone_into(&mut prefix);
            }
            if key.timestamp <= snapshot && key.timestamp > best.filed {
                best = Version::decode_with(key.timestamp, stored, snapshot, |value| {
                    arena.copy(value)
                })?;
            }
            steps += 1;
            if steps > STEPS_BEFORE_SEEK {
                // Forwards the newest come first, so any version found is the right one.
                if reverse || best.timestamp == Timestamp::ZERO {
                    best = self.seek_prefix(prefix.clone(), snapshot)?;
                }
                cursor = match reverse {
                    true => self.records.range(&start, &prefix, true),
                    false => self.records.range(&keys::after_versions(&prefix), &end, false),
                };
            }
        }
    }
}

/// Makes many small copies with few allocations.
#[derive(Default)]
struct Arena {
    free: BytesMut,
    copied: usize,
}

impl Arena {
    fn copy(&mut self, bytes: &[u8]) -> Bytes {
        const CHUNK_BYTES: std::ops::RangeInclusive<usize> = 1 << 10..=32 << 10;
        self.copied += bytes.len();
        if self.free.capacity() < bytes.len() {
            let chunk = (4 * self.copied).clamp(*CHUNK_BYTES.start(), *CHUNK_BYTES.end());
            self.free = BytesMut::with_capacity(chunk.max(bytes.len()));
        }
        self.free.extend_from_slice(bytes);
        self.free.split().freeze()
    }
}
