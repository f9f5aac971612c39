//! Tuples as keys, in FoundationDB's encoding: packed tuples sort as the tuples do.
//!
//! An element can be a string, bytes, an integer, a float, a `bool`, a [`Uuid`], a [`Versionstamp`], an `Option` of one
//! of those, or another tuple. `Vec<`[`Element`]`>` unpacks a tuple of any shape.
//!
//! ```
//! use neap_client::Subspace;
//!
//! let orders = Subspace::new(("shop", "orders"));
//! let key = orders.pack(("ada", 17));
//! assert!(orders.range().contains(&key) && key > orders.pack(("ada", 9)));
//! let (customer, number): (String, u32) = orders.unpack(&key)?;
//! # Ok::<_, neap_client::Error>(())
//! ```

use std::{fmt, io};

pub use foundationdb_tuple::{Element, TuplePack, TupleUnpack, Uuid};
use foundationdb_tuple::{PackResult, TupleDepth, VersionstampOffset};
use neap_proto::{Error, KeyRange, Result, Timestamp, text};

/// The decoder recurses, so a key that is nested deeper than this could overflow its stack.
const DEPTH_MAX: usize = 100;

/// The bytes of a tuple.
///
/// # Panics
/// If a big integer in it has more than 255 bytes.
pub fn pack(tuple: impl TuplePack) -> Vec<u8> {
    let mut packed = tuple.pack_to_vec();
    // FoundationDB's own libraries give the two integers ±(2^64 - 1) the long form, with a length.
    let widened = |(at, code): (usize, u8)| match (code, packed.get(at + 1..at + 9)?) {
        (0x1c, digits) if digits == [0xff; 8] => Some((at, [0x1d, 8])),
        (0x0c, digits) if digits == [0; 8] => Some((at, [0x0b, !8])),
        _ => None,
    };
    let widened: Vec<_> = type_codes(&packed).filter_map(widened).collect();
    for (at, head) in widened.into_iter().rev() {
        packed.splice(at..=at, head);
    }
    packed
}

/// The tuple that `packed` holds. It is [`Invalid`](crate::ErrorKind::Invalid) if that is no `T`.
pub fn unpack<'a, T: TupleUnpack<'a>>(packed: &'a [u8]) -> Result<T> {
    let refuse = |why: &dyn fmt::Display| {
        Error::invalid(format!("{} is not the tuple that was expected: {why}", text::quote(packed)))
    };
    let mut depth = 0_usize;
    for (at, code) in type_codes(packed) {
        match code {
            0x05 if depth == DEPTH_MAX => return Err(refuse(&"it is nested too deep")),
            0x05 => depth += 1,
            0x00 if packed.get(at + 1) != Some(&0xff) => depth = depth.saturating_sub(1),
            _ => {}
        }
    }
    T::unpack_root(packed).map_err(|error| refuse(&error))
}

/// The type code of each element at any depth, and of the end of each nested tuple, with its offset.
fn type_codes(packed: &[u8]) -> impl Iterator<Item = (usize, u8)> {
    let mut next = 0;
    std::iter::from_fn(move || {
        let (at, (&code, rest)) = (next, packed.get(next..)?.split_first()?);
        let is_end = |place: &usize| rest[*place] == 0 && rest.get(place + 1) != Some(&0xff);
        next += 1 + match code {
            0x01 | 0x02 => (0..rest.len()).find(is_end)? + 1,
            0x0b => 1 + usize::from(!rest.first()?),
            0x0c..=0x1c => usize::from(code.abs_diff(0x14)),
            0x1d => 1 + usize::from(*rest.first()?),
            0x20 => 4,
            0x21 => 8,
            0x30 => 16,
            0x33 => 12,
            _ => 0,
        };
        Some((at, code))
    })
}

/// The tuple element that an [append](crate::Client::append) ends its key with. Versionstamps rise in commit order.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Versionstamp {
    /// The timestamp of the commit.
    pub timestamp: Timestamp,
    /// How many appends came before this one in the commit.
    pub place: u32,
}

impl From<foundationdb_tuple::Versionstamp> for Versionstamp {
    fn from(stamp: foundationdb_tuple::Versionstamp) -> Self {
        let number =
            stamp.as_bytes().iter().fold(0, |number, &byte| number << 8 | u128::from(byte));
        Self { timestamp: ((number >> 32) as u64).into(), place: number as u32 }
    }
}

impl TuplePack for Versionstamp {
    fn pack<W: io::Write>(&self, sink: &mut W, _: TupleDepth) -> io::Result<VersionstampOffset> {
        let element = neap_proto::append::key(b"", self.timestamp, self.place);
        sink.write_all(&element).map(|()| VersionstampOffset::None { size: element.len() as u32 })
    }
}

impl TupleUnpack<'_> for Versionstamp {
    fn unpack(packed: &[u8], depth: TupleDepth) -> PackResult<(&[u8], Self)> {
        foundationdb_tuple::Versionstamp::unpack(packed, depth)
            .map(|(rest, stamp)| (rest, stamp.into()))
    }
}

impl fmt::Display for Versionstamp {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}-{}", self.timestamp, self.place)
    }
}

/// The keys that are one prefix followed by a tuple. It can be given where a call takes a prefix, and a reference to it
/// where a call takes a range.
#[derive(Clone, PartialEq, Eq, Hash)]
pub struct Subspace(Vec<u8>);

impl Subspace {
    /// The tuples that start with the elements of `tuple`.
    pub fn new(tuple: impl TuplePack) -> Self {
        Self(pack(tuple))
    }

    /// The tuples that follow `prefix`, which may be any bytes, such as a prefix that an access token has the right to.
    pub fn with_prefix(prefix: impl AsRef<[u8]>) -> Self {
        Self(prefix.as_ref().into())
    }

    /// The part of this subspace that goes on with the elements of `tuple`.
    pub fn subspace(&self, tuple: impl TuplePack) -> Self {
        Self(self.pack(tuple))
    }

    /// The key of `tuple` in this subspace.
    pub fn pack(&self, tuple: impl TuplePack) -> Vec<u8> {
        [self.prefix(), &pack(tuple)].concat()
    }

    /// The tuple that follows the prefix in `key`.
    pub fn unpack<'a, T: TupleUnpack<'a>>(&self, key: &'a [u8]) -> Result<T> {
        let outside = || Error::invalid(format!("key {} is not in {self:?}", text::quote(key)));
        unpack(key.strip_prefix(self.prefix()).ok_or_else(outside)?)
    }

    /// What its keys start with.
    pub fn prefix(&self) -> &[u8] {
        &self.0
    }

    /// Its keys. The prefix by itself is not one of them.
    pub fn range(&self) -> KeyRange {
        match self.prefix() {
            // So a range delete refuses it, as it does any empty prefix.
            [] => KeyRange::all(),
            prefix => KeyRange::new([prefix, &[0]].concat(), [prefix, &[0xff]].concat()),
        }
    }
}

/// The tuples that start with this string.
impl From<&str> for Subspace {
    fn from(name: &str) -> Self {
        Self::new((name,))
    }
}

impl From<&Subspace> for KeyRange {
    fn from(subspace: &Subspace) -> Self {
        subspace.range()
    }
}

impl AsRef<[u8]> for Subspace {
    fn as_ref(&self) -> &[u8] {
        self.prefix()
    }
}

impl fmt::Debug for Subspace {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Subspace({})", text::quote(&self.0))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_an_integer_of_all_ones_gets_the_long_form() {
        let lookalike = [&[0x1c][..], &[0xff; 8]].concat();
        let tuple = (lookalike.clone(), u64::MAX, (-i128::from(u64::MAX), u64::MAX - 1));
        let long = [&[0x1d, 8][..], &[0xff; 8], &[5, 0x0b, 0xf7], &[0; 8], &[0x1c]].concat();
        let packed = pack(&tuple);
        assert!(packed.starts_with(&[&[1], &lookalike[..], &[0], &long].concat()));
        assert_eq!(unpack(&packed), Ok(tuple));
    }

    #[test]
    fn a_key_that_is_no_tuple_is_an_error() {
        for key in
            [&[5; 16_000][..], b"plain", b"\x02open", b"\x1d", b"\x1d\x09\x01", b"\x02\xff\x00"]
        {
            assert!(unpack::<Vec<Element>>(key).is_err(), "{key:?}");
        }
        assert_eq!(unpack::<Vec<Element>>(&[5, 0].repeat(500)).map(|tuple| tuple.len()), Ok(500));
        assert!(Subspace::from("a").unpack::<(u32,)>(&pack(("b", 1))).is_err());
    }

    #[test]
    fn a_subspace_leaves_out_a_longer_string_and_has_its_appended_keys() {
        let (space, stamp) =
            (Subspace::from("a"), Versionstamp { timestamp: 7.into(), place: 70_000 });
        assert!(!space.range().contains(&pack(("a\0", 1))));
        assert_eq!(
            space.unpack(&neap_proto::append::key(space.prefix(), 7.into(), 70_000)),
            Ok((stamp,))
        );
    }
}
