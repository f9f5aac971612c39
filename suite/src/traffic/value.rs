//! Pads a few values to a size that the engine stores differently, unseen by the workloads.

use anyhow::{Result, ensure};

/// A large value is many records of the engine, of which a power cut could lose some.
const LARGE_BYTES: usize = 160 << 10;

/// Repeats the text, so that a reader can tell whether all of it came back.
pub(super) fn enlarge(text: &str) -> String {
    format!("{text}#").repeat(LARGE_BYTES / (text.len() + 1) + 1)
}

/// The text of a value, large or not.
pub(crate) fn text(value: &[u8]) -> Result<String> {
    let value = str::from_utf8(value)?;
    let Some((text, _)) = value.split_once('#') else { return Ok(value.into()) };
    ensure!(value == enlarge(text), "the large value {text:?} came back damaged");
    Ok(text.into())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_damaged_large_value_is_rejected() {
        let large = enlarge("12").into_bytes();
        assert_eq!(text(&large).unwrap(), "12");
        assert!(text(&large[..large.len() - 3]).is_err());
    }
}
