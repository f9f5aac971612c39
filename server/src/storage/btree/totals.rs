//! How many entries a range of a tree has, and what they weigh.
//!
//! A parent holds the [`Totals`] of each child, so a range costs two searches however many entries it has. In a
//! [stack](super::stack) it costs them in each layer.

use std::{
    io,
    iter::Sum,
    ops::{Add, Range, Sub},
};

use super::{
    Access, Entry, Pager, Tree,
    delta::Delta,
    page::{Kind, Page},
};

/// Gives the bytes that an entry stands for. A tree must be weighed the same way for all its life.
pub(crate) type Weigh = fn(Entry) -> u64;

/// The arithmetic wraps, so that a difference can stand for a loss.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Totals {
    pub keys: u64,
    pub bytes: u64,
}

impl Totals {
    pub(super) const BYTES: usize = 16;

    pub fn of_one(bytes: u64) -> Self {
        Self { keys: 1, bytes }
    }

    pub(super) fn encode(self) -> [u8; Self::BYTES] {
        (u128::from(self.bytes) << 64 | u128::from(self.keys)).to_le_bytes()
    }

    pub(super) fn decode(bytes: [u8; Self::BYTES]) -> Self {
        let both = u128::from_le_bytes(bytes);
        Self { keys: both as u64, bytes: (both >> 64) as u64 }
    }
}

impl Add for Totals {
    type Output = Self;

    fn add(self, other: Self) -> Self {
        Self {
            keys: self.keys.wrapping_add(other.keys),
            bytes: self.bytes.wrapping_add(other.bytes),
        }
    }
}

impl Sub for Totals {
    type Output = Self;

    fn sub(self, other: Self) -> Self {
        Self {
            keys: self.keys.wrapping_sub(other.keys),
            bytes: self.bytes.wrapping_sub(other.bytes),
        }
    }
}

impl Sum for Totals {
    fn sum<I: Iterator<Item = Self>>(all: I) -> Self {
        all.fold(Self::default(), Add::add)
    }
}

impl Page {
    /// The totals of these entries of a leaf, or of all that lies under these children.
    pub(super) fn totals(&self, places: Range<usize>, weigh: Weigh) -> Totals {
        match self.kind {
            Kind::Leaf => places.map(|index| Totals::of_one(weigh(self.raw(index)))).sum(),
            Kind::Delta => places.map(|index| Delta::gain(self.raw(index), weigh)).sum(),
            _ => places.map(|index| self.child_totals(index)).sum(),
        }
    }
}

impl Tree {
    /// The totals of the entries from `start` up to but not including `end`. An empty `end` means no end.
    pub fn totals(
        &self,
        pager: &Pager,
        access: Access,
        (start, end): (&[u8], &[u8]),
        weigh: Weigh,
    ) -> io::Result<Totals> {
        let Some(page) = self.clone().into_page(pager, access)? else {
            return Ok(Totals::default());
        };
        if page.is_leaf() {
            return Ok(page.totals(page.places(0..page.len(), start, end), weigh));
        }
        let mut sum = Totals::default();
        for places in page.layers().map(|layer| page.places(layer, start, end)) {
            for index in places.clone() {
                // Only the first child and the last can lie partly outside the range.
                let start = if index == places.start { start } else { &[] };
                let end = if index + 1 == places.end { end } else { &[] };
                sum = sum
                    + match (start, end) {
                        ([], []) => page.child_totals(index),
                        bounds => page.child(index).totals(pager, access, bounds, weigh)?,
                    };
            }
        }
        Ok(sum)
    }
}
