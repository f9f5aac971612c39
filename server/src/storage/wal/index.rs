//! The log as it stands in memory: where each entry is, and the bodies of the newest ones.

use std::collections::VecDeque;

use bytes::Bytes;

use super::{
    frame::{FRAME_HEADER_BYTES, Kind},
    segment::Record,
};

/// A position in the WAL. Later records have greater places.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Place {
    pub segment: u64,
    pub offset: u64,
}

#[derive(Clone)]
pub(super) struct Slot {
    pub place: Place,
    pub body_bytes: usize,
    /// Always present until the entry is on disk.
    pub body: Option<Bytes>,
}

impl Slot {
    pub fn frame_bytes(&self) -> u64 {
        FRAME_HEADER_BYTES + self.body_bytes as u64
    }
}

#[derive(Default)]
pub(super) struct Index {
    /// The index of `slots[0]`.
    pub first: u64,
    pub slots: VecDeque<Slot>,
    pub vote: Option<Record>,
    pub purged: Option<Record>,
    /// The size of the entries on disk.
    pub bytes: u64,
    /// The slots that hold their body are the last this many.
    cached: usize,
    cached_bytes: usize,
}

impl Index {
    /// The index after the last entry.
    pub fn end(&self) -> u64 {
        self.first + self.slots.len() as u64
    }

    /// Takes in a record, whether new or replayed. Fails if an entry would leave a hole.
    pub fn apply(&mut self, record: &Record, place: Place) -> Result<(), String> {
        match record.kind {
            Kind::Entry => {
                if self.slots.is_empty() {
                    self.first = record.index;
                }
                if record.index != self.end() || record.index == u64::MAX {
                    return Err(format!(
                        "entry {} stands where {} should",
                        record.index,
                        self.end()
                    ));
                }
                let body = Some(record.body.clone());
                let slot = Slot { place, body_bytes: record.body.len(), body };
                self.bytes += slot.frame_bytes();
                self.cached += 1;
                self.cached_bytes += slot.body_bytes;
                self.slots.push_back(slot);
            }
            Kind::Vote => self.vote = Some(record.clone()),
            Kind::Truncate => {
                while self.end() > record.index
                    && let Some(slot) = self.slots.pop_back()
                {
                    self.forget(&slot);
                }
            }
            Kind::Purge => {
                while self.first <= record.index
                    && let Some(slot) = self.slots.pop_front()
                {
                    self.forget(&slot);
                    self.first += 1;
                }
                self.purged = Some(record.clone());
            }
            Kind::Seal | Kind::End => {}
        }
        Ok(())
    }

    /// Drops the oldest cached bodies before `written` until at most `keep_bytes` are left.
    pub fn evict(&mut self, written: Place, keep_bytes: usize) {
        while self.cached_bytes > keep_bytes {
            let oldest = self.slots.len() - self.cached;
            let slot = &mut self.slots[oldest];
            if slot.place >= written {
                return;
            }
            slot.body = None;
            self.cached -= 1;
            self.cached_bytes -= slot.body_bytes;
        }
    }

    fn forget(&mut self, slot: &Slot) {
        self.bytes -= slot.frame_bytes();
        if slot.body.is_some() {
            self.cached -= 1;
            self.cached_bytes -= slot.body_bytes;
        }
    }
}
