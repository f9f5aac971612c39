//! The kept versions of one key.

use bytes::Bytes;
use neap_proto::{
    Error, Result, Timestamp, limits,
    v1::{self, HistoryResponse},
};

use super::{
    Store, Version,
    keys::{self, VersionKey},
    version::for_each_item,
};

impl Store {
    /// The versions of `key` older than `before` that some allowed read can see, newest first. So the
    /// answer does not depend on how far collection has got.
    pub fn history(&self, key: &[u8], before: Timestamp) -> Result<HistoryResponse> {
        let newest = self.applied().min(before.get().saturating_sub(1).into());
        self.check_whole()?;
        let (mut versions, mut bytes, mut more) = (Vec::new(), 0, false);
        let prefix = keys::version_prefix(key);
        let end = keys::after_versions(&prefix);
        let _tombstones = self.tombstones.read();
        let mut cursor = self.records.range(&keys::with_timestamp(prefix, newest), &end, false);
        while !more && let Some((key, stored)) = cursor.next().map_err(Error::internal)? {
            let filed = VersionKey::decode(key).map_err(Error::internal)?.timestamp;
            let mut run = Vec::new();
            for_each_item(filed, stored, |item| {
                run.extend((item.timestamp <= newest).then_some(item))
            })
            .map_err(Error::internal)?;
            for Version { timestamp, value, expires_at, .. } in
                run.into_iter().rev().map(Version::from)
            {
                bytes += value.as_ref().map_or(0, Bytes::len);
                versions.push(v1::Version { timestamp: timestamp.get(), value, expires_at });
            }
            if filed <= self.watermark() {
                break;
            }
            more = bytes >= limits::PAGE_BYTES || versions.len() >= limits::PAGE_ENTRIES / 2;
        }

        self.check_whole()?;
        let watermark = self.watermark();
        let above = versions.partition_point(|version| version.timestamp > watermark.get());
        let at_watermark = versions.get(above).is_some_and(|version| version.value.is_some());
        more &= above == versions.len();
        versions.truncate(above + usize::from(at_watermark && before > watermark));
        Ok(HistoryResponse { versions, more })
    }
}
