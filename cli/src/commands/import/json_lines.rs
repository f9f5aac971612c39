//! JSON Lines, as `export` and `scan --json` write them.

use std::io::BufRead;

use neap_client::Timestamp;
use neap_proto::text::{self, When};
use serde::{Deserialize, de::IgnoredAny};

use super::{Expiry, Record, Sink};
use crate::lines::Lines;

/// An unknown field is refused, since a misspelt `ttl` would keep a key for ever.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Line {
    key: String,
    value: String,
    expires_at: Option<serde_json::Value>,
    ttl: Option<String>,
    #[serde(rename = "version")]
    _version: Option<IgnoredAny>,
    #[serde(rename = "created")]
    _created: Option<IgnoredAny>,
    #[serde(rename = "writes")]
    _writes: Option<IgnoredAny>,
}

pub(super) fn parse(text: impl BufRead, sink: Sink<'_>) -> Result<(), String> {
    let mut lines = Lines::of_text(text);
    loop {
        let line = lines.next_line().map_err(Into::into);
        match line.and_then(|line| line.map(|line| record(&line)).transpose()) {
            Ok(Some(record)) => {
                if !sink(record) {
                    return Ok(());
                }
            }
            Ok(None) => return Ok(()),
            Err(why) => return Err(format!("line {}: {why}", lines.number())),
        }
    }
}

fn record(line: &[u8]) -> anyhow::Result<Record> {
    let line = str::from_utf8(line)
        .map_err(|_| anyhow::anyhow!("it is not UTF-8; save the file as UTF-8 or UTF-16"))?;
    anyhow::ensure!(
        line.trim_start().starts_with('{'),
        r#"expected an object such as {{"key": "k", "value": "v"}}"#
    );
    let line: Line = serde_json::from_str(line).map_err(|error| {
        // The parser sees one line, and would call it line 1.
        anyhow::anyhow!(error.to_string().replace(" at line 1 column ", " at column "))
    })?;
    let expiry = match (line.expires_at, line.ttl) {
        (Some(_), Some(_)) => anyhow::bail!("it has both `expires_at` and `ttl`"),
        (Some(at), None) => Some(Expiry::At(expiry_time(&at)?)),
        (None, Some(ttl)) => Some(Expiry::After(text::parse_duration(&ttl)?)),
        (None, None) => None,
    };
    let (key, value) = (text::parse(line.key.as_bytes())?, text::parse(line.value.as_bytes())?);
    let record = Record { key: key.into(), value: value.into(), expiry };
    record.check()?;
    Ok(record)
}

/// A Unix time is a number too. Taken for a timestamp, it would have the key deleted at once, or never.
fn expiry_time(field: &serde_json::Value) -> anyhow::Result<Timestamp> {
    const YEAR_2000: u64 = Timestamp::from_unix_ms(946_684_800_000).get();
    /// The years 2001 to 2103 in nanoseconds, and as timestamps, centuries ahead.
    const UNIX_NANOSECONDS: std::ops::Range<u64> =
        1_000_000_000_000_000_000..4_200_000_000_000_000_000;
    let is_unix_time =
        |text: &&str| text.parse().is_ok_and(|at| at < YEAR_2000 || UNIX_NANOSECONDS.contains(&at));
    match field.as_str().filter(|text| !is_unix_time(text)).map(text::parse_when) {
        Some(Ok(When::At(at))) => Ok(at),
        _ => anyhow::bail!(
            "`expires_at` is {}, but must be a string with an RFC 3339 time such as 2030-01-01T00:00:00Z, or with a \
             Neap timestamp as `export` prints it. A Unix time is neither; for a duration, use `ttl`",
            text::quote(field.as_str().map_or_else(|| field.to_string(), String::from).as_bytes())
        ),
    }
}
