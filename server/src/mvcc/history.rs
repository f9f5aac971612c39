//! The kept versions of one key.

use bytes::Bytes;
use neap_proto::{
    Result, Timestamp, limits,
    v1::{self, HistoryResponse},
};

use super::{Store, Version, changes::Change};
use crate::storage::btree::Access;

impl Store {
    /// The versions of `key` older than `before` that some allowed read can see, newest first. So the
    /// answer does not depend on how far collection has got.
    pub fn history(&self, key: &[u8], before: Timestamp) -> Result<HistoryResponse> {
        let state = self.state();
        let (applied, watermark) = (state.meta.applied, state.meta.watermark);
        self.read(&state, applied.into(), Access::Disk, |reader| {
            let mut response = HistoryResponse::default();
            if before.get() <= watermark {
                return Ok(response);
            }
            let (mut version, mut link) = reader.with_version(key, before.get() - 1, |stored| {
                Ok((reader.load(stored)?, stored.link))
            })?;
            let mut bytes = 0;
            loop {
                let Version { timestamp, value, attributes } = version;
                let (timestamp, expires_at) = (timestamp.get(), attributes.expires_at);
                bytes += value.as_ref().map_or(0, Bytes::len);
                if timestamp > watermark || value.is_some() {
                    response.versions.push(v1::Version { timestamp, value, expires_at });
                }
                if timestamp <= watermark {
                    return Ok(response);
                }
                let record = reader.files.history.record(link, Access::Disk)?;
                let Some(replaced) = Change::decode(&record)?.replaced else { return Ok(response) };
                if bytes >= limits::PAGE_BYTES
                    || response.versions.len() >= limits::PAGE_ENTRIES / 2
                {
                    return Ok(HistoryResponse { more: true, ..response });
                }
                (version, link) = (reader.load(replaced)?, replaced.link);
            }
        })
    }
}
