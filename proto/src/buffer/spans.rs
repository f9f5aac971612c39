use std::{collections::BTreeMap, ops::Bound};

use bytes::Bytes;

use crate::{KeyRange, Timestamp, v1::ReadSet};

/// A set of keys, kept as sorted ranges that neither overlap nor touch.
#[derive(Clone, Debug, Default)]
pub struct Spans {
    /// By start.
    ranges: BTreeMap<Bytes, KeyRange>,
    bytes: usize,
}

impl Spans {
    pub fn len(&self) -> usize {
        self.ranges.len()
    }

    pub fn is_empty(&self) -> bool {
        self.ranges.is_empty()
    }

    pub fn bytes(&self) -> usize {
        self.bytes
    }

    pub fn iter(&self) -> impl Iterator<Item = KeyRange> {
        self.ranges.values().cloned()
    }

    pub fn contains(&self, key: &[u8]) -> bool {
        self.last_starting_by(key).is_some_and(|range| range.ends_after(key))
    }

    /// Whether every key of `range` lies in this set.
    pub fn covers(&self, range: &KeyRange) -> bool {
        let reaches =
            |own: &KeyRange| own.end.is_empty() || (!range.end.is_empty() && range.end <= own.end);
        range.is_empty() || self.last_starting_by(&range.start).is_some_and(reaches)
    }

    /// Whether `range` starts in this set and ends in it, whatever lies between.
    pub fn has_both_ends_of(&self, range: &KeyRange) -> bool {
        let last = self.ranges.range::<[u8], _>(range.bounds()).next_back();
        let tail = KeyRange {
            start: last.map_or(&range.start, |(start, _)| start).clone(),
            end: range.end.clone(),
        };
        range.is_empty() || (self.contains(&range.start) && self.covers(&tail))
    }

    /// The first key that lies both in this set and in `range`.
    pub fn first_in(&self, range: &KeyRange) -> Option<Bytes> {
        if !range.is_empty() && self.contains(&range.start) {
            return Some(range.start.clone());
        }
        self.ranges.range::<[u8], _>(range.bounds()).next().map(|(start, _)| start.clone())
    }

    /// `range` without the part of it, at the end where a scan begins, that lies in this set.
    pub fn skip(&self, range: &KeyRange, reverse: bool) -> KeyRange {
        let mut rest = range.clone();
        if self.covers(range) {
            return KeyRange::new([0], [0]);
        } else if reverse {
            let before_end = (Bound::Unbounded, range.bounds().1);
            let last = self.ranges.range::<[u8], _>(before_end).next_back().map(|(_, last)| last);
            let tail =
                last.map(|last| KeyRange { start: last.start.clone(), end: range.end.clone() });
            rest.end = tail.filter(|tail| self.covers(tail)).map_or(rest.end, |tail| tail.start);
        } else if let Some(first) = self.last_starting_by(&range.start) {
            rest.start = rest.start.max(first.end.clone());
        }
        rest
    }

    pub fn insert(&mut self, mut new: KeyRange) {
        if new.is_empty() {
            return;
        }
        let reaches = |range: &KeyRange, key: &Bytes| range.end.is_empty() || range.end >= key;
        if let Some(before) = self.last_starting_by(&new.start).filter(|r| reaches(r, &new.start)) {
            new.start = before.start.clone();
        }
        while let Some((start, _)) = self.ranges.range(new.start.clone()..).next()
            && reaches(&new, start)
        {
            let absorbed = self.ranges.remove(&start.clone()).expect("it was just found");
            self.bytes -= absorbed.start.len() + absorbed.end.len();
            if !new.end.is_empty() && reaches(&absorbed, &new.end) {
                new.end = absorbed.end;
            }
        }
        self.bytes += new.start.len() + new.end.len();
        self.ranges.insert(new.start.clone(), new);
    }

    /// Joins neighbours until the set is within both bounds. It only ever gains keys.
    pub fn widen_to(&mut self, spans: usize, bytes: usize) {
        while self.len() > 1 && (self.len() > spans || self.bytes > bytes) {
            let mut ranges = std::mem::take(self).ranges.into_values();
            while let Some(first) = ranges.next() {
                let end = ranges.next().map_or(first.end, |second| second.end);
                self.insert(KeyRange { start: first.start, end });
            }
        }
    }

    /// The set as a read set, with each range of one key sent as that key.
    pub fn to_read_set(&self, snapshot: Timestamp) -> ReadSet {
        let mut reads = ReadSet { snapshot: snapshot.get(), ..Default::default() };
        for range in self.iter() {
            match range.end.split_last() {
                Some((0, key)) if !key.is_empty() && key == range.start => {
                    reads.keys.push(range.start)
                }
                _ => reads.ranges.push(range),
            }
        }
        reads
    }

    fn last_starting_by(&self, key: &[u8]) -> Option<&KeyRange> {
        let up_to = (Bound::Unbounded, Bound::Included(key));
        self.ranges.range::<[u8], _>(up_to).next_back().map(|(_, range)| range)
    }
}

impl FromIterator<KeyRange> for Spans {
    fn from_iter<I: IntoIterator<Item = KeyRange>>(ranges: I) -> Self {
        let mut spans = Self::default();
        ranges.into_iter().for_each(|range| spans.insert(range));
        spans
    }
}
