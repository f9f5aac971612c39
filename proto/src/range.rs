//! Key ranges. An empty key is invalid, which frees an empty `end` to mean "no end".

use std::ops::{Bound, Range, RangeFrom, RangeFull, RangeTo};

use bytes::Bytes;

pub use crate::v1::KeyRange;

impl KeyRange {
    /// The keys from `start` up to but not including `end`. An empty `end` means no end.
    pub fn new(start: impl AsRef<[u8]>, end: impl AsRef<[u8]>) -> Self {
        Self {
            start: Bytes::copy_from_slice(start.as_ref()),
            end: Bytes::copy_from_slice(end.as_ref()),
        }
    }

    /// Every key.
    pub fn all() -> Self {
        Self::default()
    }

    /// The keys that start with `prefix`.
    ///
    /// ```
    /// # use neap_proto::KeyRange;
    /// assert_eq!(KeyRange::prefix("job/"), KeyRange::new("job/", "job0"));
    /// assert_eq!(KeyRange::prefix(b"a\xff"), KeyRange::new(b"a\xff", "b"));
    /// assert_eq!(KeyRange::prefix(b"\xff"), KeyRange::new(b"\xff", ""));
    /// ```
    pub fn prefix(prefix: impl AsRef<[u8]>) -> Self {
        let prefix = prefix.as_ref();
        let kept = prefix.iter().rposition(|&byte| byte != 0xff).map_or(0, |last| last + 1);
        let mut end = prefix[..kept].to_vec();
        if let Some(last) = end.last_mut() {
            *last += 1;
        }
        Self { start: Bytes::copy_from_slice(prefix), end: end.into() }
    }

    /// The range that holds `key` alone.
    pub fn key(key: impl AsRef<[u8]>) -> Self {
        Self { start: Bytes::copy_from_slice(key.as_ref()), end: successor(key.as_ref()) }
    }

    /// Whether `key` lies in the range.
    pub fn contains(&self, key: &[u8]) -> bool {
        self.start.as_ref() <= key && self.ends_after(key)
    }

    /// Whether no key can lie in the range.
    pub fn is_empty(&self) -> bool {
        !self.ends_after(&self.start)
    }

    #[doc(hidden)]
    pub fn ends_after(&self, key: &[u8]) -> bool {
        self.end.is_empty() || key < self.end.as_ref()
    }

    /// What a scan still has to read once it has passed `key`; `None` if nothing.
    #[doc(hidden)]
    pub fn past(&self, key: &[u8], reverse: bool) -> Option<Self> {
        let rest = if reverse {
            Self { start: self.start.clone(), end: Bytes::copy_from_slice(key) }
        } else {
            Self { start: successor(key), end: self.end.clone() }
        };
        (!rest.is_empty()).then_some(rest)
    }

    /// The span that a scan of this range has covered when `remaining` is left.
    #[doc(hidden)]
    pub fn covered(&self, remaining: Option<&Self>, reverse: bool) -> Self {
        match remaining {
            None => self.clone(),
            Some(rest) if reverse => Self { start: rest.end.clone(), end: self.end.clone() },
            Some(rest) => Self { start: self.start.clone(), end: rest.start.clone() },
        }
    }

    /// The range as bounds for a `BTreeMap`, which would panic on an end before the start.
    #[doc(hidden)]
    pub fn bounds(&self) -> (Bound<&[u8]>, Bound<&[u8]>) {
        let end = match self.end.as_ref() {
            [] => Bound::Unbounded,
            end => Bound::Excluded(end.max(&self.start)),
        };
        (Bound::Included(&self.start), end)
    }
}

/// The smallest key after `key`.
fn successor(key: &[u8]) -> Bytes {
    [key, &[0]].concat().into()
}

impl From<RangeFull> for KeyRange {
    fn from(_: RangeFull) -> Self {
        Self::all()
    }
}

impl<K: AsRef<[u8]>> From<Range<K>> for KeyRange {
    fn from(range: Range<K>) -> Self {
        match range.end.as_ref() {
            // In Rust's notation nothing is below an empty key, so this must not mean "no end".
            [] => Self::new([0], [0]),
            end => Self::new(range.start, end),
        }
    }
}

impl<K: AsRef<[u8]>> From<RangeFrom<K>> for KeyRange {
    fn from(range: RangeFrom<K>) -> Self {
        Self::new(range.start, [])
    }
}

impl<K: AsRef<[u8]>> From<RangeTo<K>> for KeyRange {
    fn from(range: RangeTo<K>) -> Self {
        (&[][..]..range.end.as_ref()).into()
    }
}
