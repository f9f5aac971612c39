//! Entries and events as JSON, the same from the CLI and over HTTP.
//!
//! Keys and values are in the form of [`text::print`]. Timestamps and lease ids are strings, since many parsers would
//! round them as numbers.

use serde_json::{Value, json};

use crate::{
    text,
    v1::{Entry, Event},
};

pub fn entry(entry: &Entry, with_value: bool) -> Value {
    let mut json = json!({ "key": text::print(&entry.key) });
    if with_value {
        json["value"] = text::print(&entry.value).into();
    }
    json["version"] = number(entry.version);
    let mut json = with_number(json, "expires_at", entry.expires_at);
    if entry.created != 0 {
        json["created"] = number(entry.created);
        json["writes"] = entry.writes.into();
    }
    with_number(json, "lease", entry.lease)
}

/// A put, or with no value a delete.
pub fn change(key: &[u8], value: Option<&[u8]>, expires_at: u64) -> Value {
    let key = text::print(key);
    match value {
        Some(value) => {
            let put = json!({ "type": "put", "key": key, "value": text::print(value) });
            with_number(put, "expires_at", expires_at)
        }
        None => json!({ "type": "delete", "key": key }),
    }
}

pub fn event(event: &Event, with_previous: bool) -> Value {
    let json = change(&event.key, event.value.as_deref(), event.expires_at);
    let mut json = with_number(json, "lease", event.lease);
    if with_previous {
        json["previous"] = event.previous.as_ref().map(|previous| entry(previous, true)).into();
    }
    json
}

/// A timestamp or a lease id; null for 0.
pub fn number(number: u64) -> Value {
    (number != 0).then(|| number.to_string()).into()
}

/// Adds a timestamp or a lease id, unless it is 0.
pub fn with_number(mut json: Value, field: &str, value: u64) -> Value {
    if value != 0 {
        json[field] = number(value);
    }
    json
}
