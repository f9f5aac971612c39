//! Values that are decimal 64-bit integers, and the mutations that update them without reading them.

use bytes::Bytes;

use crate::{
    Error, Result, text,
    v1::{
        Mutation,
        mutation::{Bound, Kind},
    },
};

/// The length of the longest number.
pub const BYTES: usize = 20;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Update {
    Add(i64),
    Min(i64),
    Max(i64),
}

impl Update {
    /// The update that `mutation` is, if it is one, with its key.
    pub fn of(mutation: &Mutation) -> Option<(&Bytes, Self)> {
        match mutation.kind.as_ref()? {
            Kind::Add(add) => Some((&add.key, Self::Add(add.delta))),
            Kind::Min(bound) => Some((&bound.key, Self::Min(bound.number))),
            Kind::Max(bound) => Some((&bound.key, Self::Max(bound.number))),
            _ => None,
        }
    }

    pub fn to_mutation(self, key: Bytes) -> Mutation {
        match self {
            Self::Add(delta) => Mutation::add(key, delta),
            Self::Min(number) => Mutation { kind: Some(Kind::Min(Bound { key, number })) },
            Self::Max(number) => Mutation { kind: Some(Kind::Max(Bound { key, number })) },
        }
    }

    /// The value of `key` after the update. An absent key takes the update's own number.
    pub fn apply(self, key: &[u8], value: Option<&[u8]>) -> Result<Bytes> {
        let (Self::Add(own) | Self::Min(own) | Self::Max(own)) = self;
        let parse = |value| str::from_utf8(value).ok()?.parse::<i64>().ok();
        let updated = match value.map(parse) {
            None => own,
            Some(Some(number)) => self.apply_to(key, number)?,
            // The value is not shown: the right to write a key need not include the right to read it.
            Some(None) => return Err(self.refuse(key, "its value is not a decimal 64-bit integer")),
        };
        Ok(updated.to_string().into())
    }

    /// One update that does this one and then `next`, if they are of one kind.
    pub fn followed_by(self, key: &[u8], next: Self) -> Result<Option<Self>> {
        Ok(match (self, next) {
            (Self::Add(own), Self::Add(_)) => Some(Self::Add(next.apply_to(key, own)?)),
            (Self::Min(own), Self::Min(_)) => Some(Self::Min(next.apply_to(key, own)?)),
            (Self::Max(own), Self::Max(_)) => Some(Self::Max(next.apply_to(key, own)?)),
            _ => None,
        })
    }

    fn apply_to(self, key: &[u8], number: i64) -> Result<i64> {
        match self {
            Self::Add(delta) => number
                .checked_add(delta)
                .ok_or_else(|| self.refuse(key, "the sum would overflow a 64-bit integer")),
            Self::Min(bound) => Ok(number.min(bound)),
            Self::Max(bound) => Ok(number.max(bound)),
        }
    }

    fn refuse(self, key: &[u8], why: &str) -> Error {
        let verb = match self {
            Self::Add(_) => "add to",
            Self::Min(_) => "lower",
            Self::Max(_) => "raise",
        };
        Error::invalid(format!("cannot {verb} key {}: {why}", text::quote(key))).with_key(key)
    }
}

#[cfg(test)]
mod tests {
    use super::{Update::*, *};

    #[test]
    fn only_integers_within_64_bits_are_added_to() {
        assert_eq!(Add(-3).apply(b"k", None).unwrap(), "-3");
        assert_eq!(Add(-1).apply(b"k", Some(b"-9223372036854775807")).unwrap().len(), BYTES);
        for bad in ["", " 1", "1\n", "1.0", "0x1", "9223372036854775807", "9223372036854775808"] {
            let error = Add(1).apply(b"k", Some(bad.as_bytes())).unwrap_err();
            assert!(error.key() == Some(b"k") && error.ends_transaction(), "{bad:?}");
        }
    }

    #[test]
    fn min_and_max_compare_numbers_and_an_absent_key_is_no_zero() {
        let after = |update: Update, value: Option<&str>| {
            update.apply(b"k", value.map(str::as_bytes)).unwrap()
        };
        assert_eq!([after(Min(5), None), after(Max(-5), None)], ["5", "-5"]);
        assert_eq!([after(Min(9), Some("10")), after(Max(9), Some("10"))], ["9", "10"]);
        assert!(Max(1).apply(b"k", Some(b"one")).is_err());
    }
}
