//! Values that are decimal 64-bit integers.

use bytes::Bytes;

use crate::{Error, Result, text};

/// The length of the longest sum.
pub const BYTES: usize = 20;

/// The value of `key` after adding `delta` to it. An absent key counts as 0.
pub fn add(key: &[u8], value: Option<&[u8]>, delta: i64) -> Result<Bytes> {
    let parse = |value| str::from_utf8(value).ok()?.parse::<i64>().ok();
    // The value is not shown: the right to write a key need not include the right to read it.
    let number = value
        .map_or(Some(0), parse)
        .ok_or_else(|| refuse(key, "its value is not a decimal 64-bit integer"))?;
    Ok(sum(key, number, delta)?.to_string().into())
}

pub fn sum(key: &[u8], number: i64, delta: i64) -> Result<i64> {
    number.checked_add(delta).ok_or_else(|| refuse(key, "the sum would overflow a 64-bit integer"))
}

fn refuse(key: &[u8], why: &str) -> Error {
    Error::invalid(format!("cannot add to key {}: {why}", text::quote(key))).with_key(key)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_integers_within_64_bits_are_added_to() {
        assert_eq!(add(b"k", None, -3).unwrap(), "-3");
        assert_eq!(add(b"k", Some(b"-9223372036854775807"), -1).unwrap().len(), BYTES);
        for bad in ["", " 1", "1\n", "1.0", "0x1", "9223372036854775807", "9223372036854775808"] {
            let error = add(b"k", Some(bad.as_bytes()), 1).unwrap_err();
            assert!(error.key() == Some(b"k") && error.ends_transaction(), "{bad:?}");
        }
    }
}
