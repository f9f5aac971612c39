//! The one printer and the one parser for bytes, times and durations.
//!
//! Bytes print as themselves when they are plain printable UTF-8, and otherwise in the form
//! `b"..."`. Whatever [`print`] writes, [`parse`] reads back to the same bytes, and no control
//! character is ever printed.

use std::{borrow::Cow, fmt::Write, time::Duration};

use jiff::{SignedDuration, Span, SpanRelativeTo};

use crate::{Error, Result, Timestamp};

/// How much of a key or an argument a message shows.
const QUOTED_BYTES: usize = 120;

/// Prints bytes so that [`parse`] reads them back.
pub fn print(bytes: &[u8]) -> Cow<'_, str> {
    match str::from_utf8(bytes) {
        Ok(text) if text.chars().all(is_printable) && escaped_body(bytes).is_none() => text.into(),
        _ => escape(bytes).into(),
    }
}

/// Prints bytes in the form `b"..."`, whatever they are.
pub fn escape(bytes: &[u8]) -> String {
    let mut out = String::from("b\"");
    let hex = |out: &mut String, bytes: &[u8]| {
        for byte in bytes {
            write!(out, "\\x{byte:02x}").expect("a string takes any write");
        }
    };
    for chunk in bytes.utf8_chunks() {
        for c in chunk.valid().chars() {
            match c {
                '\n' => out.push_str("\\n"),
                '\t' => out.push_str("\\t"),
                '"' => out.push_str("\\\""),
                '\\' => out.push_str("\\\\"),
                c if is_printable(c) => out.push(c),
                c => hex(&mut out, c.encode_utf8(&mut [0; 4]).as_bytes()),
            }
        }
        hex(&mut out, chunk.invalid());
    }
    out + "\""
}

/// Prints bytes inside a message: delimited, and cut short if long.
pub fn quote(bytes: &[u8]) -> String {
    let shown = &bytes[..bytes.len().min(QUOTED_BYTES)];
    let quoted = match print(shown) {
        Cow::Borrowed(plain) => format!("\"{plain}\""),
        Cow::Owned(escaped) => escaped,
    };
    if shown.len() < bytes.len() { format!("{quoted}... ({} bytes)", bytes.len()) } else { quoted }
}

/// Reads an argument: literal bytes, unless it has the form `b"..."`.
pub fn parse(argument: &[u8]) -> Result<Vec<u8>> {
    let Some(mut rest) = escaped_body(argument) else {
        return Ok(argument.to_vec());
    };
    let bad = |why: &str| Error::invalid(format!("cannot read {}: {why}", quote(argument)));
    let digit = |byte: &u8| {
        char::from(*byte).to_digit(16).ok_or_else(|| bad("\\x needs two hexadecimal digits"))
    };
    let mut bytes = Vec::with_capacity(rest.len());
    loop {
        let byte;
        (byte, rest) = match rest {
            [] => return Ok(bytes),
            [b'\\', b'x', high, low, rest @ ..] => ((digit(high)? * 16 + digit(low)?) as u8, rest),
            [b'\\', b'n', rest @ ..] => (b'\n', rest),
            [b'\\', b't', rest @ ..] => (b'\t', rest),
            [b'\\', byte @ (b'"' | b'\\'), rest @ ..] => (*byte, rest),
            [b'\\', ..] => return Err(bad(r#"the escapes are \xNN, \n, \t, \" and \\"#)),
            [b'"', ..] => return Err(bad(r#"write a quote inside b"..." as \""#)),
            [byte, rest @ ..] => (*byte, rest),
        };
        bytes.push(byte);
    }
}

fn escaped_body(bytes: &[u8]) -> Option<&[u8]> {
    bytes.strip_prefix(b"b\"")?.strip_suffix(b"\"")
}

/// Control characters, and those that are invisible or reorder the text around them, are not.
fn is_printable(c: char) -> bool {
    !c.is_control()
        && !matches!(c, '\u{61c}' | '\u{200b}' | '\u{200e}' | '\u{200f}' | '\u{2028}'..='\u{202e}'
            | '\u{2060}'..='\u{206f}' | '\u{feff}')
}

/// Prints a timestamp's wall-clock time in RFC 3339, to the millisecond.
pub fn print_time(timestamp: Timestamp) -> String {
    let time = jiff::Timestamp::from_millisecond(timestamp.unix_ms() as i64);
    format!("{:.3}", time.unwrap_or(jiff::Timestamp::MAX))
}

/// Prints a timestamp inside a message, with its time beside it.
pub fn print_timestamp(timestamp: Timestamp) -> String {
    format!("{timestamp} ({})", print_time(timestamp))
}

/// Prints a duration as [`parse_duration`] reads it, such as `1h30m`.
pub fn print_duration(duration: Duration) -> String {
    let duration = SignedDuration::try_from(duration).unwrap_or(SignedDuration::MAX);
    format!("{duration:#}").replace(' ', "")
}

/// Reads a duration such as `500ms`, `30s`, `1h30m` or `7d`.
pub fn parse_duration(text: &str) -> Result<Duration> {
    let span = text.parse::<Span>().ok();
    span.and_then(|span| span.to_duration(SpanRelativeTo::days_are_24_hours()).ok())
        .and_then(|duration| duration.try_into().ok())
        .ok_or_else(|| {
            Error::invalid(format!(
                "{} is not a duration: give a number with a unit, such as 500ms, 30s, 10m or 2h",
                quote(text.as_bytes())
            ))
        })
}

/// Reads a decimal number above 0.
pub fn parse_positive(text: &str) -> Result<u64> {
    let number = text.parse().ok().filter(|&number| number > 0);
    number.ok_or_else(|| {
        Error::invalid(format!("{} is not a number above 0", quote(text.as_bytes())))
    })
}

/// A past time, as a user writes it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum When {
    /// A timestamp, or an RFC 3339 time.
    At(Timestamp),
    /// This long before cluster time.
    Ago(Duration),
}

/// Reads a timestamp, an RFC 3339 time, or an age such as `-30s`.
pub fn parse_when(text: &str) -> Result<When> {
    if let Some(age) = text.strip_prefix('-') {
        return parse_duration(age).map(When::Ago);
    }
    if let Ok(timestamp) = text.parse() {
        return Ok(When::At(timestamp));
    }
    match text.parse::<jiff::Timestamp>().map(|time| u64::try_from(time.as_millisecond())) {
        // The end of that millisecond, so that the printed time of a commit shows that commit.
        Ok(Ok(ms)) => Ok(When::At((Timestamp::from_unix_ms(ms + 1).get() - 1).into())),
        Ok(Err(_)) => Err(Error::invalid(format!("{text} is before 1970, when timestamps begin"))),
        Err(_) => Err(Error::invalid(format!(
            "{} is not a time: give a timestamp, an RFC 3339 time such as 2030-01-31T12:00:00Z, \
             or an age such as -30s",
            quote(text.as_bytes())
        ))),
    }
}

#[cfg(test)]
mod tests {
    use proptest::{prelude::*, test_runner::RngSeed};

    use super::*;

    #[test]
    fn plain_text_is_literal() {
        for text in [r#"{"a": "b\n"}"#, r"C:\new\table", "żółw 🐢", "b\"", ""] {
            assert_eq!(print(text.as_bytes()), text);
            assert_eq!(parse(text.as_bytes()).unwrap(), text.as_bytes());
        }
    }

    #[test]
    fn anything_else_is_escaped() {
        assert_eq!(print(b"a\x1b[2J\xff\n"), r#"b"a\x1b[2J\xff\n""#);
        assert_eq!(print(br#"b"x""#), r#"b"b\"x\"""#);
        assert_eq!(print("\u{202e}\u{9b}".as_bytes()), r#"b"\xe2\x80\xae\xc2\x9b""#);
        for bad in [r#"b"\q""#, r#"b"\x1""#, r#"b"\x+1""#, r#"b"a"b""#, r#"b"\""#] {
            assert!(parse(bad.as_bytes()).is_err(), "{bad}");
        }
    }

    #[test]
    fn times_and_durations() {
        assert_eq!(parse_duration("1h30m"), Ok(Duration::from_secs(5400)));
        assert_eq!(parse_duration("2d"), Ok(Duration::from_secs(172_800)));
        assert_eq!(print_duration(Duration::from_secs(5400)), "1h30m");
        assert!(parse_duration("10").is_err() && parse_duration("-1s").is_err());
        assert_eq!(parse_when("-30s"), Ok(When::Ago(Duration::from_secs(30))));
        assert_eq!(parse_when("42"), Ok(When::At(42.into())));
        let end_of_second_one = Timestamp::from((1000 << 16) + 0xffff);
        assert_eq!(parse_when("1970-01-01T01:00:01+01:00"), Ok(When::At(end_of_second_one)));
        assert_eq!(print_time(end_of_second_one), "1970-01-01T00:00:01.000Z");
        assert!(
            parse_when("1969-12-31T23:59:59Z").unwrap_err().to_string().contains("before 1970")
        );
        assert!(parse_when("2030-01-31T12:00:00").is_err(), "a time needs its offset");
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..Default::default() })]

        #[test]
        fn printed_bytes_paste_back(bytes in prop::collection::vec(
            prop_oneof![any::<u8>(), prop::sample::select(b"b\"\\xn".to_vec())], 0..12,
        )) {
            let printed = print(&bytes);
            prop_assert!(!printed.chars().any(char::is_control));
            prop_assert_eq!(&parse(printed.as_bytes()).unwrap(), &bytes);
        }
    }
}
