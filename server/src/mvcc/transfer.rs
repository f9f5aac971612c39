//! Copies the whole state as of one apply to another engine, of any kind, in bounded memory.
//!
//! Commits go on during an export. They only add records and versions, each marked with its timestamp or
//! sequence, so the export leaves those out. Collection would remove records, so it waits.

use std::{io, sync::Arc};

use bytes::Bytes;
use prost::Message;

use super::{
    Store,
    keys::{self, Key},
};
use crate::{
    engine::Engine,
    pb::{Collected, Meta, Record, Records},
};

const CHUNK_BYTES: usize = 256 << 10;

pub(crate) struct Export {
    store: Arc<Store>,
    meta: Meta,
    /// As of `meta`, until they have been sent.
    tokens: Option<Record>,
    /// The first engine key not yet read; `None` at the end.
    next: Option<Vec<u8>>,
}

impl Store {
    pub fn export(self: &Arc<Self>) -> Export {
        self.collector.lock().exports += 1;
        let meta = self.meta.lock();
        let tokens =
            Some(Record { key: keys::TOKENS.into(), value: self.tokens().encode_to_vec().into() });
        Export { store: self.clone(), meta: meta.clone(), tokens, next: Some(vec![0]) }
    }
}

impl Export {
    pub fn meta(&self) -> &Meta {
        &self.meta
    }

    /// The next records, which may be none though more follow; `None` at the end.
    pub fn next_chunk(&mut self) -> io::Result<Option<Records>> {
        let Some(from) = self.next.take() else {
            return Ok(None);
        };
        let mut cursor = self.store.records.range(&from, keys::END, false);
        let mut records = Vec::from_iter(self.tokens.take());
        let mut bytes = 0;
        while let Some((key, mut value)) = cursor.next()? {
            if bytes >= CHUNK_BYTES {
                self.next = Some(key.into());
                break;
            }
            bytes += key.len() + value.len();
            let wanted = match keys::decode(key)? {
                Key::Meta | Key::Tokens | Key::Early => false,
                Key::Collected => true,
                Key::Changes { last: timestamp }
                | Key::Range { timestamp }
                | Key::Expiry { timestamp } => timestamp.get() <= self.meta.applied,
                Key::Outcomes { sequence } => sequence <= self.meta.sequence,
                Key::Version(version) if version.timestamp.get() > self.meta.applied => false,
                Key::Version(version) => {
                    value =
                        super::version::up_to(version.timestamp, value, self.meta.applied.into())?;
                    true
                }
            };
            if wanted {
                let (key, value) = (Bytes::copy_from_slice(key), Bytes::copy_from_slice(value));
                records.push(Record { key, value });
            }
        }
        Ok(Some(Records { records }))
    }
}

impl Drop for Export {
    fn drop(&mut self) {
        self.store.collector.lock().exports -= 1;
    }
}

/// Fills an empty engine from an [`Export`].
pub(crate) struct Import(Arc<dyn Engine>);

impl Import {
    pub fn new(engine: Arc<dyn Engine>) -> Self {
        Self(engine)
    }

    pub fn add(&self, chunk: Records) -> io::Result<()> {
        let checked = chunk.records.into_iter().map(|record| {
            keys::decode(&record.key)?;
            Ok((record.key.to_vec(), Some(record.value)))
        });
        self.0.write(checked.collect::<io::Result<_>>()?)
    }

    /// Completes the copy and makes it durable.
    pub fn finish(self, meta: &Meta) -> io::Result<Store> {
        // The peak was that of the sender's files.
        let collected = super::decode(self.0.get(keys::COLLECTED)?.unwrap_or_default())?;
        let collected = Collected { peak_bytes: 0, ..collected };
        self.0.write(vec![
            (keys::META.into(), Some(meta.encode_to_vec().into())),
            (keys::COLLECTED.into(), Some(collected.encode_to_vec().into())),
        ])?;
        self.0.flush()?;
        Store::open(self.0)
    }
}
