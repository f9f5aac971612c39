//! Holds what has been applied in memory for about an epoch, and then writes it to the engine.
//!
//! So a commit waits for no engine, and a run of versions is written once, whole. Applies fill the
//! *active* layer. At the end of an epoch it is *frozen*, and written out in steps while the next fills.
//!
//! The steps are not atomic together, because one large batch would stall sled's readers. Versions and
//! their expiries go *early*, and all else, the meta record included, goes in one last batch. After a
//! crash the engine may thus hold versions that are newer than its meta record. They do no harm: no read
//! looks above the applied timestamp, and applying the log again writes those very records.
//!
//! Collection goes straight to the engine, and only as far as the meta record there allows.

mod layer;

use std::{
    io,
    ops::Bound::{Excluded, Unbounded},
    sync::Arc,
};

use bytes::Bytes;
use neap_proto::Timestamp;
use parking_lot::{Mutex, RwLock};

use self::layer::{Layer, Over};
use super::{keys, version::epoch};
use crate::{
    engine::{Cursor, Engine, WriteBatch},
    pb::Meta,
};

/// A layer is frozen at this size, even within an epoch.
const LAYER_BYTES: usize = 40 << 20;
/// Once the active layer has this much, applies share in writing out the frozen one.
const SHARE_FROM_BYTES: usize = 2 << 20;
const STEP_RECORDS: usize = 256;
const STEP_BYTES: usize = 1 << 20;

/// Sets a record's bytes from an offset on. Above 0, the record exists.
pub(super) type Splice = (Vec<u8>, usize, Bytes);

pub(super) struct Staging {
    pub engine: Arc<dyn Engine>,
    layers: RwLock<Layers>,
    /// The epoch of the active layer. Locked while that is added to or frozen.
    filling: Mutex<u64>,
    /// Locked for the whole of a step.
    writing: Mutex<Progress>,
    /// The meta record that the engine has.
    written: Mutex<Meta>,
}

#[derive(Clone, Default)]
struct Layers {
    active: Arc<RwLock<Layer>>,
    frozen: Option<Arc<RwLock<Layer>>>,
}

struct Progress {
    /// The last early record written of the frozen layer.
    after: Option<Arc<[u8]>>,
    /// No record in the engine has a later version.
    early_through: Timestamp,
}

impl Staging {
    pub fn open(engine: Arc<dyn Engine>) -> io::Result<Self> {
        let written: Meta = super::decode(engine.get(keys::META)?.unwrap_or_default())?;
        let early_through =
            super::decode::<u64>(engine.get(keys::EARLY)?.unwrap_or_default())?.into();
        let writing = Mutex::new(Progress { after: None, early_through });
        Ok(Self {
            engine,
            layers: RwLock::default(),
            filling: Mutex::new(0),
            writing,
            written: Mutex::new(written),
        })
    }

    pub fn written(&self) -> Meta {
        self.written.lock().clone()
    }

    /// Whether the engine may hold versions later than `applied`.
    pub fn is_ahead_of(&self, applied: Timestamp) -> bool {
        self.writing.lock().early_through > applied
    }

    /// The memory that it holds, which is also about what it has yet to write.
    pub fn bytes(&self) -> usize {
        let Layers { active, frozen } = self.layers.read().clone();
        [Some(active), frozen].iter().flatten().map(|layer| layer.read().bytes).sum()
    }

    /// As [`Engine::range`], with all that is staged.
    pub fn range(&self, start: &[u8], end: &[u8], reverse: bool) -> Box<dyn Cursor + '_> {
        // Taken first: a layer that is gone by now is in the engine.
        let Layers { active, frozen } = self.layers.read().clone();
        let stored = self.engine.range(start, end, reverse);
        frozen
            .into_iter()
            .chain([active])
            .fold(stored, |below, layer| Over::lay(layer, below, (start, end), reverse))
    }

    /// Whether staging a little more would, just now, write nothing to the engine.
    pub fn has_room(&self) -> bool {
        let layers = self.layers.read();
        layers.active.read().bytes
            < if layers.frozen.is_some() { SHARE_FROM_BYTES } else { LAYER_BYTES }
    }

    /// Takes the records of one apply, which has reached `applied`.
    pub fn stage(&self, splices: Vec<Splice>, applied: Timestamp) -> io::Result<()> {
        let mut filling = self.filling.lock();
        if self.layers.read().active.read().bytes >= LAYER_BYTES {
            while self.write_step(STEP_RECORDS)? {}
            self.freeze();
        }
        if *filling != epoch(applied) && self.freeze() {
            *filling = epoch(applied);
        }

        let Layers { active, frozen } = self.layers.read().clone();
        let mut layer = active.write();
        let records = layer.len();
        for (key, offset, bytes) in splices {
            if (offset > 0 || key == keys::META || key == keys::TOKENS)
                && layer.splice(&key, offset, &bytes)
            {
                continue;
            }
            let mut value = Vec::with_capacity(offset + bytes.len());
            if offset > 0 {
                let staged = frozen
                    .as_ref()
                    .and_then(|frozen| Some(Bytes::copy_from_slice(frozen.read().get(&key)?)));
                let earlier =
                    staged.map_or_else(|| self.engine.get(&key), |staged| Ok(Some(staged)))?;
                let kept = earlier.as_ref().and_then(|earlier| earlier.get(..offset));
                value.extend(
                    kept.ok_or_else(|| super::damaged("a run of versions is missing or cut"))?,
                );
            }
            value.extend_from_slice(&bytes);
            layer.insert(&key, value);
        }
        let (added, must_share) = (layer.len() - records, layer.bytes >= SHARE_FROM_BYTES);
        drop((layer, filling));
        // Writing out a little more than comes in spreads the cost evenly over the commits.
        if must_share && frozen.is_some() {
            self.write_step(added + added / 4)?;
        }
        Ok(())
    }

    /// Returns false if the last frozen layer is still there. The caller has locked `filling`.
    fn freeze(&self) -> bool {
        let mut layers = self.layers.write();
        let free = layers.frozen.is_none();
        if free && layers.active.read().len() > 0 {
            layers.frozen = Some(std::mem::take(&mut layers.active));
        }
        free
    }

    /// Writes out a bounded part of the frozen layer. Returns whether there may be more.
    pub fn write_some(&self) -> io::Result<bool> {
        self.write_step(STEP_RECORDS)
    }

    /// Writes out everything staged before this call.
    pub fn write_all(&self) -> io::Result<()> {
        let mut covered = false;
        while !covered {
            covered = self.close_layer();
            while self.write_some()? {}
        }
        Ok(())
    }

    /// Freezes the active layer now, if it can.
    pub fn close_layer(&self) -> bool {
        let _filling = self.filling.lock();
        self.freeze()
    }

    pub fn write_step(&self, records: usize) -> io::Result<bool> {
        let mut progress = self.writing.lock();
        let Some(frozen) = self.layers.read().frozen.clone() else { return Ok(false) };
        let frozen = frozen.read();
        let meta: Meta =
            super::decode(frozen.get(keys::META).expect("every apply stages the meta record"))?;
        let copy =
            |(key, value): (&Arc<[u8]>, &[u8])| (key.to_vec(), Some(Bytes::copy_from_slice(value)));

        let (mut batch, mut bytes) = (WriteBatch::new(), 0);
        let (after, mut last) = (progress.after.clone(), None);
        for record in
            frozen.range((Excluded(after.as_deref().unwrap_or(keys::EARLY_TABLES)), Unbounded))
        {
            if batch.len() >= records || bytes >= STEP_BYTES * records.div_ceil(STEP_RECORDS) {
                // Even a write that fails may have reached the engine.
                progress.early_through = progress.early_through.max(meta.applied.into());
                if after.is_none() {
                    let through = prost::Message::encode_to_vec(&progress.early_through.get());
                    batch.push((keys::EARLY.into(), Some(through.into())));
                }
                self.engine.write(batch)?;
                progress.after = last.or_else(|| after.clone());
                return Ok(true);
            }
            (bytes, last) = (bytes + record.1.len(), Some(record.0.clone()));
            batch.push(copy(record));
        }
        batch.extend(frozen.range((Unbounded, Excluded(keys::EARLY_TABLES))).map(copy));
        self.engine.write(batch)?;
        progress.after = None;
        *self.written.lock() = meta;
        self.layers.write().frozen = None;
        Ok(false)
    }
}
