//! A file's bytes, in the page cache and on the platter.
//!
//! The sectors that are not synced reach the platter in any order. So after a power cut each holds what it did at
//! some moment since the last sync, or is torn in the middle of the next write to it; and so does the length.

use std::collections::BTreeMap;

use rand::seq::IndexedRandom;

const SECTOR_BYTES: usize = 512;

#[derive(Default)]
pub(super) struct Contents {
    pub cached: Vec<u8>,
    durable: Vec<u8>,
    unsynced: Vec<Change>,
    /// Space that is allocated whatever the length.
    pub reserved_bytes: u64,
}

enum Change {
    Write(usize, Vec<u8>),
    SetLength(usize),
}

fn write(file: &mut Vec<u8>, offset: usize, bytes: &[u8]) {
    file.resize(file.len().max(offset + bytes.len()), 0);
    file[offset..][..bytes.len()].copy_from_slice(bytes);
}

impl Contents {
    pub fn write(&mut self, offset: usize, bytes: &[u8]) {
        write(&mut self.cached, offset, bytes);
        self.unsynced.push(Change::Write(offset, bytes.into()));
    }

    pub fn set_length(&mut self, length: usize) {
        self.cached.resize(length, 0);
        self.unsynced.push(Change::SetLength(length));
    }

    pub fn sync(&mut self) {
        for change in self.unsynced.drain(..) {
            match change {
                Change::Write(offset, bytes) => write(&mut self.durable, offset, &bytes),
                Change::SetLength(length) => self.durable.resize(length, 0),
            }
        }
    }

    /// As Linux does, it keeps the pages that it could not write, and takes them for clean. The length is metadata,
    /// which is journalled.
    pub fn fail_sync(&mut self) {
        self.sync_partly();
        self.durable.resize(self.cached.len(), 0);
    }

    pub fn cut_power(&mut self) {
        self.sync_partly();
        self.cached.clone_from(&self.durable);
    }

    fn sync_partly(&mut self) {
        let changes = std::mem::take(&mut self.unsynced);
        let complete_odds = *[0.0, 0.5, 0.9].choose(&mut rand::rng()).expect("there are three");
        // How many of the changes have reached a sector, or the length.
        let reached = || match rand::random_bool(complete_odds) {
            true => changes.len(),
            false => rand::random_range(0..=changes.len()) * usize::from(rand::random::<bool>()),
        };
        let (mut sectors, length_reached, mut length) =
            (BTreeMap::new(), reached(), self.durable.len());
        for (number, change) in changes.iter().enumerate() {
            match change {
                Change::SetLength(new) if number < length_reached => {
                    self.durable.truncate(*new);
                    length = *new;
                }
                Change::SetLength(_) => {}
                Change::Write(offset, bytes) => {
                    if number < length_reached {
                        length = length.max(offset + bytes.len());
                    }
                    let (mut at, mut rest) = (*offset, &bytes[..]);
                    while !rest.is_empty() {
                        let piece;
                        (piece, rest) =
                            rest.split_at(rest.len().min(SECTOR_BYTES - at % SECTOR_BYTES));
                        match *sectors.entry(at / SECTOR_BYTES).or_insert_with(reached) {
                            reached if number < reached => write(&mut self.durable, at, piece),
                            reached if number == reached && rand::random_ratio(1, 4) => {
                                write(
                                    &mut self.durable,
                                    at,
                                    &piece[..rand::random_range(..piece.len())],
                                );
                            }
                            _ => {}
                        }
                        at += piece.len();
                    }
                }
            }
        }
        self.durable.resize(length, 0);
    }

    /// Returns where, unless the file is empty.
    pub fn flip_a_bit(&mut self) -> Option<usize> {
        let at = (!self.cached.is_empty()).then(|| rand::random_range(..self.cached.len()))?;
        let bit = 1 << rand::random_range(0..8);
        for bytes in [&mut self.cached, &mut self.durable] {
            bytes.get_mut(at).into_iter().for_each(|byte| *byte ^= bit);
        }
        Some(at)
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;

    #[test]
    fn a_power_cut_keeps_what_was_synced_and_keeps_loses_or_tears_the_rest() {
        let mut seen = BTreeSet::new();
        for _ in 0..5000 {
            let mut file = Contents::default();
            file.write(0, &[1; 100]);
            file.set_length(2 * SECTOR_BYTES);
            file.sync();
            file.write(100, &[2; 2 * SECTOR_BYTES - 100]);
            file.cut_power();
            assert_eq!(file.cached[..100], [1; 100]);
            let fate = |new: &[u8]| match (new[0], new[new.len() - 1]) {
                (2, 2) => "kept",
                (2, _) => "torn",
                _ => "lost",
            };
            seen.insert((
                fate(&file.cached[100..SECTOR_BYTES]),
                fate(&file.cached[SECTOR_BYTES..]),
            ));
        }
        assert_eq!(seen.len(), 9, "{seen:?}");
    }

    #[test]
    fn what_a_failed_sync_missed_is_read_until_the_power_is_cut() {
        let is_lost = |_| {
            let mut file = Contents::default();
            file.write(0, b"promise");
            file.fail_sync();
            file.sync();
            assert_eq!(file.cached, b"promise");
            file.cut_power();
            file.cached != b"promise"
        };
        assert!((0..1000).any(is_lost));
    }
}
