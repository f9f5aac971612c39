//! Entries, events, leases and feeds as JSON, the same from the CLI and over HTTP.
//!
//! Timestamps and lease ids are strings, since many parsers would round them as numbers. The comments on the types here
//! are their descriptions in the OpenAPI document.

use std::borrow::Cow;

use base64::{Engine, prelude::BASE64_STANDARD};
use bytes::Bytes;
use schemars::{JsonSchema, Schema, SchemaGenerator, json_schema};
use serde::{Deserialize, Deserializer, Serialize, Serializer, de};
use serde_json::{Value, json};

use crate::{Error, Result, text, v1};

/// How keys and values are written in JSON strings.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Encoding {
    /// As [`text::print`] does.
    #[default]
    Text,
    Base64,
}

impl Encoding {
    pub fn print(self, bytes: &[u8]) -> String {
        match self {
            Self::Text => text::print(bytes).into(),
            Self::Base64 => BASE64_STANDARD.encode(bytes),
        }
    }

    pub fn parse(self, string: &str) -> Result<Bytes> {
        let not_base64 = |why| {
            Error::invalid(format!("{} is not base64: {why}", text::quote(string.as_bytes())))
        };
        match self {
            Self::Text => text::parse(string.as_bytes()).map(Bytes::from),
            Self::Base64 => BASE64_STANDARD.decode(string).map(Bytes::from).map_err(not_base64),
        }
    }
}

/// A timestamp or a lease id.
#[derive(Clone, Copy, Debug)]
pub struct Number(pub u64);

impl Number {
    /// Every timestamp and lease id fits in 63 bits.
    const PATTERN: &str = "^[1-9][0-9]{0,18}$";

    pub fn unless_zero(number: u64) -> Option<Self> {
        (number != 0).then_some(Self(number))
    }
}

impl Serialize for Number {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(&self.0)
    }
}

impl<'de> Deserialize<'de> for Number {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let digits = String::deserialize(deserializer)?;
        match text::parse_positive(&digits) {
            Ok(number) if number.ilog10() < 19 && number.to_string() == digits => Ok(Self(number)),
            _ => Err(de::Error::invalid_value(
                de::Unexpected::Str(&digits),
                &"a timestamp or a lease id",
            )),
        }
    }
}

impl JsonSchema for Number {
    fn schema_name() -> Cow<'static, str> {
        "Number".into()
    }

    fn json_schema(_: &mut SchemaGenerator) -> Schema {
        let description = "A timestamp or a lease id. It is a string, since many parsers would round it as a number.";
        json_schema!({ "type": "string", "pattern": Self::PATTERN, "description": description })
    }
}

/// A key with its value.
#[derive(Serialize, JsonSchema)]
pub struct Entry {
    key: String,
    /// Left out if only the keys were asked for.
    #[serde(skip_serializing_if = "Option::is_none")]
    value: Option<String>,
    /// The timestamp of the commit that wrote the value; null for a transaction's own pending write.
    version: Option<Number>,
    /// When the key will be deleted, if it has a TTL.
    #[serde(skip_serializing_if = "Option::is_none")]
    expires_at: Option<Number>,
    /// The timestamp of the commit that created the key, since it was last absent.
    #[serde(skip_serializing_if = "Option::is_none")]
    created: Option<Number>,
    /// How many commits have written the key, from that one on.
    #[serde(skip_serializing_if = "Option::is_none")]
    writes: Option<u64>,
    /// The lease that the key goes with, if any.
    #[serde(skip_serializing_if = "Option::is_none")]
    lease: Option<Number>,
}

impl Entry {
    pub fn new(entry: &v1::Entry, with_value: bool, encoding: Encoding) -> Self {
        Self {
            key: encoding.print(&entry.key),
            value: with_value.then(|| encoding.print(&entry.value)),
            version: Number::unless_zero(entry.version),
            expires_at: Number::unless_zero(entry.expires_at),
            created: Number::unless_zero(entry.created),
            writes: (entry.created != 0).then_some(entry.writes),
            lease: Number::unless_zero(entry.lease),
        }
    }
}

/// A lease that has just been granted or renewed.
#[derive(Serialize, JsonSchema)]
pub struct Lease {
    pub lease: Number,
    /// How long it lasts after each renewal.
    pub ttl_ms: u64,
}

/// A lease in a list.
#[derive(Serialize, JsonSchema)]
pub struct ListedLease {
    #[serde(flatten)]
    pub lease: Lease,
    /// How long it had left when it was listed.
    pub remaining_ms: u64,
    /// How many keys go with it.
    pub keys: u64,
    /// The name of the stored access token that made it, if one did.
    pub owner: Option<String>,
}

/// A named position in the history of a range.
#[derive(Serialize, JsonSchema)]
pub struct Feed {
    name: String,
    /// The first key of its range; empty for the start of the keyspace.
    #[serde(skip_serializing_if = "Option::is_none")]
    from: Option<String>,
    /// The first key after its range; empty for the end of the keyspace.
    #[serde(skip_serializing_if = "Option::is_none")]
    to: Option<String>,
    created: Number,
    /// Every commit of the range up to this timestamp has been acknowledged, or came before the feed.
    position: Number,
    /// How far the position is behind the newest commit.
    lag_ms: u64,
    /// The most that it may lag.
    keep_ms: u64,
    /// Why it has expired: `keep`, `disk` or `restore`; null if it has not.
    expired: Option<&'static str>,
}

impl Feed {
    pub fn new(feed: &v1::Feed, encoding: Encoding) -> Self {
        Self {
            name: feed.name.clone(),
            from: feed.range.as_ref().map(|range| encoding.print(&range.start)),
            to: feed.range.as_ref().map(|range| encoding.print(&range.end)),
            created: Number(feed.created),
            position: Number(feed.position),
            lag_ms: feed.lag_ms,
            keep_ms: feed.keep_ms,
            expired: feed.expiry_name(),
        }
    }
}

/// A put, or with no value a delete. `previous` is given only `with_previous`.
pub fn event(event: &v1::Event, with_previous: bool, encoding: Encoding) -> Value {
    let key = encoding.print(&event.key);
    let mut json = match &event.value {
        Some(value) => json!({ "type": "put", "key": key, "value": encoding.print(value) }),
        None => json!({ "type": "delete", "key": key }),
    };
    for (field, number) in [("expires_at", event.expires_at), ("lease", event.lease)] {
        if let Some(number) = Number::unless_zero(number) {
            json[field] = json!(number);
        }
    }
    if with_previous {
        json["previous"] =
            json!(event.previous.as_ref().map(|old| Entry::new(old, true, encoding)));
    }
    json
}
