//! The output of `etcdctl get -w json`: one object, often on one line, read an entry at a time.

use std::{
    fmt,
    io::{BufRead, BufReader},
};

use base64::{Engine, prelude::BASE64_STANDARD};
use serde::{
    Deserialize, Deserializer,
    de::{DeserializeSeed, Error, IgnoredAny, MapAccess, SeqAccess, Visitor},
};

use super::{Record, Remarks, Sink};
use crate::output;

/// How many entries without a value may come before the first with one.
const HELD_BACK: usize = 10_000;
const KEYS_ONLY: &str = "no key has a value, as when `etcdctl get` is given --keys-only, and importing that \
    would empty the values that are here. If that is meant, add --allow-empty-values";

/// Whether the text opens with an object whose first field is one of etcd's.
pub(super) fn starts(text: &[u8]) -> bool {
    let Some(fields) = text.trim_ascii_start().strip_prefix(b"{") else { return false };
    let names = [r#""header""#, r#""kvs""#, r#""count""#];
    names.iter().any(|name| fields.trim_ascii_start().starts_with(name.as_bytes()))
}

#[derive(Deserialize)]
struct Entry {
    key: String,
    /// etcd leaves out what is empty or zero.
    #[serde(default)]
    value: String,
    #[serde(default)]
    lease: serde_json::Value,
}

struct Dump<'a> {
    sink: Sink<'a>,
    entries: u64,
    leased: u64,
    partial: bool,
    /// The entries so far, until one has shown that the dump has values.
    held_back: Option<Vec<Record>>,
}

/// The `kvs` of a dump.
struct Entries<'a, 'b>(&'a mut Dump<'b>);

pub(super) fn parse(text: impl BufRead, allow_empty: bool, sink: Sink<'_>) -> Remarks {
    let held_back = (!allow_empty).then(Vec::new);
    let mut dump = Dump { sink, entries: 0, leased: 0, partial: false, held_back };
    // The parser takes a byte at a time, which only this reader makes cheap.
    let mut json = serde_json::Deserializer::from_reader(BufReader::new(text));
    let parsed = json.deserialize_map(&mut dump).and_then(|()| json.end());
    let held_back = dump.held_back.as_ref().map_or(0, Vec::len);
    if held_back > HELD_BACK || held_back > 0 && parsed.is_ok() {
        return Err(KEYS_ONLY.into());
    }
    parsed.map_err(|error| format!("etcd's entry {}: {error}", dump.entries + 1))?;
    let mut remarks = Vec::new();
    if dump.leased > 0 {
        let keys = output::count(dump.leased, "key");
        remarks
            .push(format!("{keys} had a lease, whose length etcd's output omits, and got no TTL"));
    }
    if dump.partial {
        remarks.push("etcd's output says that it holds only a part of the keys asked for".into());
    }
    Ok(remarks)
}

impl<'de> Visitor<'de> for &mut Dump<'_> {
    type Value = ();

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("an object with `kvs`")
    }

    fn visit_map<A: MapAccess<'de>>(self, mut fields: A) -> Result<(), A::Error> {
        while let Some(name) = fields.next_key::<String>()? {
            match name.as_str() {
                "kvs" => fields.next_value_seed(Entries(self))?,
                "more" => self.partial = fields.next_value()?,
                "header" | "count" => fields.next_value::<IgnoredAny>().map(drop)?,
                other => {
                    return Err(A::Error::unknown_field(
                        other,
                        &["header", "kvs", "more", "count"],
                    ));
                }
            }
        }
        Ok(())
    }
}

impl<'de> DeserializeSeed<'de> for Entries<'_, '_> {
    type Value = ();

    fn deserialize<D: Deserializer<'de>>(self, json: D) -> Result<(), D::Error> {
        json.deserialize_seq(self)
    }
}

impl<'de> Visitor<'de> for Entries<'_, '_> {
    type Value = ();

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a list of keys and values")
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut entries: A) -> Result<(), A::Error> {
        let decode = |field, text| {
            BASE64_STANDARD
                .decode(text)
                .map_err(|_| A::Error::custom(format_args!("its {field} is not base64")))
        };
        while let Some(Entry { key, value, lease }) = entries.next_element()? {
            let record = Record {
                key: decode("key", key)?.into(),
                value: decode("value", value)?.into(),
                expiry: None,
            };
            record.check().map_err(A::Error::custom)?;
            let goes_on = match &mut self.0.held_back {
                Some(held_back) if record.value.is_empty() => {
                    held_back.push(record);
                    held_back.len() <= HELD_BACK
                }
                held_back => {
                    held_back.take().into_iter().flatten().chain([record]).all(&mut *self.0.sink)
                }
            };
            if !goes_on {
                return Err(A::Error::custom("the import has stopped"));
            }
            self.0.entries += 1;
            self.0.leased += u64::from(!lease.is_null() && lease != 0);
        }
        Ok(())
    }
}
