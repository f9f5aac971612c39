//! JSON Lines, as `export` and `scan --json` write them.

use std::io::BufRead;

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
    expires_at: Option<String>,
    ttl: Option<String>,
    #[serde(rename = "version")]
    _version: Option<IgnoredAny>,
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
        (Some(at), None) => match text::parse_when(&at)? {
            When::At(at) => Some(Expiry::At(at)),
            When::Ago(_) => anyhow::bail!("`expires_at` must be a timestamp or an RFC 3339 time"),
        },
        (None, Some(ttl)) => Some(Expiry::After(text::parse_duration(&ttl)?)),
        (None, None) => None,
    };
    let (key, value) = (text::parse(line.key.as_bytes())?, text::parse(line.value.as_bytes())?);
    let record = Record { key: key.into(), value: value.into(), expiry };
    record.check()?;
    Ok(record)
}
