//! A sorted set of records in memory, and a cursor that lays one over another cursor.

use std::{
    collections::{BTreeMap, HashMap},
    io,
    ops::Bound::{self, Excluded, Included},
    sync::Arc,
};

use parking_lot::RwLock;

use crate::engine::Cursor;

/// What a record takes beyond its key and value.
const OVERHEAD_BYTES: usize = 160;
const GROWTH_BYTES: usize = 2 << 10;

/// Each key has a place in `values`. Adding to a record finds it by hash, which costs a fraction of a
/// search in order.
#[derive(Default)]
pub(super) struct Layer {
    in_order: BTreeMap<Arc<[u8]>, usize>,
    by_hash: HashMap<Arc<[u8]>, usize>,
    values: Vec<Vec<u8>>,
    pub bytes: usize,
}

impl Layer {
    pub fn len(&self) -> usize {
        self.values.len()
    }

    pub fn get(&self, key: &[u8]) -> Option<&[u8]> {
        self.by_hash.get(key).map(|&place| &self.values[place][..])
    }

    /// Adds a record that it does not have.
    pub fn insert(&mut self, key: &[u8], value: Vec<u8>) {
        self.bytes += key.len() + value.capacity() + OVERHEAD_BYTES;
        let key = Arc::<[u8]>::from(key);
        self.by_hash.insert(key.clone(), self.values.len());
        self.in_order.insert(key, self.values.len());
        self.values.push(value);
    }

    /// Replaces a record's bytes from `offset` on. Returns false if it does not have the record.
    pub fn splice(&mut self, key: &[u8], offset: usize, bytes: &[u8]) -> bool {
        let Some(&place) = self.by_hash.get(key) else { return false };
        let value = &mut self.values[place];
        let before = value.capacity();
        value.truncate(offset);
        // A key that is written twice in an epoch is likely to be written more.
        if offset + bytes.len() > before {
            value.reserve_exact(offset.max(5 * bytes.len()).min(GROWTH_BYTES).max(bytes.len()));
        }
        value.extend_from_slice(bytes);
        self.bytes += value.capacity() - before;
        true
    }

    pub fn range(
        &self,
        bounds: (Bound<&[u8]>, Bound<&[u8]>),
    ) -> impl DoubleEndedIterator<Item = (&Arc<[u8]>, &[u8])> {
        self.in_order.range::<[u8], _>(bounds).map(|(key, &place)| (key, &self.values[place][..]))
    }
}

/// The records of a layer and of the cursor below it. Of two with one key, the layer's counts.
pub(super) struct Over<'a> {
    layer: Arc<RwLock<Layer>>,
    /// Where the layer's records end, in the direction of travel.
    limit: Vec<u8>,
    reverse: bool,
    /// The layer's next record, or its current one if `at_own`.
    own: Option<(Arc<[u8]>, Vec<u8>)>,
    at_own: bool,
    /// It is at its next record, or at the current one unless `at_own`.
    below: Box<dyn Cursor + 'a>,
}

impl<'a> Over<'a> {
    pub fn lay(
        layer: Arc<RwLock<Layer>>,
        below: Box<dyn Cursor + 'a>,
        (start, end): (&[u8], &[u8]),
        reverse: bool,
    ) -> Box<dyn Cursor + 'a> {
        let Some(first) =
            nearest(&layer.read(), (Included(start), Excluded(end.max(start))), reverse)
        else {
            return below;
        };
        let limit = if reverse { start } else { end }.into();
        Box::new(Self { layer, limit, reverse, own: Some(first), at_own: false, below })
    }
}

fn nearest(
    layer: &Layer,
    bounds: (Bound<&[u8]>, Bound<&[u8]>),
    reverse: bool,
) -> Option<(Arc<[u8]>, Vec<u8>)> {
    let mut records = layer.range(bounds);
    let record = if reverse { records.next_back() } else { records.next() };
    record.map(|(key, value)| (key.clone(), value.into()))
}

impl Cursor for Over<'_> {
    fn advance(&mut self) -> io::Result<()> {
        match self.own.take_if(|_| self.at_own) {
            Some((key, _)) => {
                if self.below.current().is_some_and(|(hidden, _)| *hidden == *key) {
                    self.below.advance()?;
                }
                let bounds = match self.reverse {
                    true => (Included(&self.limit[..]), Excluded(&key[..])),
                    false => (Excluded(&key[..]), Excluded(&self.limit[..])),
                };
                self.own = nearest(&self.layer.read(), bounds, self.reverse);
            }
            None => self.below.advance()?,
        }
        self.at_own = self.own.as_ref().is_some_and(|(own, _)| {
            self.below
                .current()
                .is_none_or(|(key, _)| if self.reverse { **own >= *key } else { **own <= *key })
        });
        Ok(())
    }

    fn current(&self) -> Option<(&[u8], &[u8])> {
        match &self.own {
            Some((key, value)) if self.at_own => Some((key, value)),
            _ => self.below.current(),
        }
    }
}
