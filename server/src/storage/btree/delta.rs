//! The entries of a delta, which is a leaf of a [stack](super::stack). Each is a change to the layers beneath it.
//!
//! ```text
//! stamp   the greatest of its own and of those that it hides
//! value   its own value, its own stamp (8), and its effect (8)
//! ```
//!
//! The effect is 1 for a removal, plus 2 if the key was present beneath, plus four times the weight that it had there.
//! So the layers' totals can be added up, without a look at what each hides.

use super::{
    Entry, Totals, Weigh,
    page::{Kind, Page},
};

#[derive(Clone, Copy)]
pub(super) struct Delta {
    pub is_removal: bool,
    /// The key's totals in the layers beneath.
    pub hidden: Totals,
}

impl Delta {
    pub const BYTES: usize = 16;

    /// Takes a stored entry apart.
    pub fn split(raw: Entry) -> (Self, Entry) {
        let (value, suffix) = raw.value.split_last_chunk().expect("its length was checked");
        let suffix = u128::from_le_bytes(*suffix);
        let (stamp, effect) = (suffix as u64, (suffix >> 64) as u64);
        let hidden = Totals { keys: effect >> 1 & 1, bytes: effect >> 2 };
        (Self { is_removal: effect & 1 == 1, hidden }, Entry { key: raw.key, stamp, value })
    }

    /// What a stored entry adds to the totals of the layers beneath.
    pub fn gain(raw: Entry, weigh: Weigh) -> Totals {
        let (Self { is_removal, hidden }, entry) = Self::split(raw);
        (if is_removal { Totals::default() } else { Totals::of_one(weigh(entry)) }) - hidden
    }
}

impl Page {
    pub(super) fn is_removal(&self, index: usize) -> bool {
        self.kind == Kind::Delta && Delta::split(self.raw(index)).0.is_removal
    }

    /// Stores a change in a delta, with `bound` as its stamp. Returns false if it replaces one with the same key.
    pub(super) fn put_change(&mut self, entry: Entry, bound: u64, mut delta: Delta) -> bool {
        let place = self.search(entry.key);
        if let Ok(index) = place {
            delta.hidden = Delta::split(self.raw(index)).0.hidden;
        }
        let effect = delta.hidden.bytes << 2 | delta.hidden.keys << 1 | u64::from(delta.is_removal);
        let suffix = u128::from(effect) << 64 | u128::from(entry.stamp);
        self.put(place, Entry { stamp: bound, ..entry }, &suffix.to_le_bytes());
        place.is_err()
    }
}
