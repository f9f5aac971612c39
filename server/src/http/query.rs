//! The parameters of a URL, and percent-decoding.

use std::collections::BTreeMap;

use bytes::Bytes;
use neap_proto::{Error, KeyRange, Result, json::Encoding, text, whole_ms};
use percent_encoding::percent_decode_str;

/// A stray `%` is refused: the text around it was most likely never encoded, and so names another key than was meant.
pub(super) fn decode(encoded: &str) -> Result<Bytes> {
    let is_escape = |rest: &str| rest.bytes().take(2).filter(u8::is_ascii_hexdigit).count() == 2;
    if !encoded.split('%').skip(1).all(is_escape) {
        let encoded = text::quote(encoded.as_bytes());
        return Err(Error::invalid(format!("{encoded} is not percent-encoded: write % as %25")));
    }
    Ok(percent_decode_str(encoded).collect())
}

pub(super) struct Query(BTreeMap<&'static str, Bytes>);

impl Query {
    /// A name that is not `known` is refused, since a misspelt `txn` would commit a write by itself.
    pub fn parse(query: &str, known: &[&'static str]) -> Result<Self> {
        let mut values = BTreeMap::new();
        for pair in query.split('&').filter(|pair| !pair.is_empty()) {
            let (given, value) = pair.split_once('=').unwrap_or((pair, ""));
            let Some(&name) = known.iter().find(|&&name| name == given.replace('_', "-")) else {
                let given = text::quote(given.as_bytes());
                let known = if known.is_empty() { "none".into() } else { known.join(", ") };
                return Err(Error::invalid(format!(
                    "{given} is not a parameter of this request, which takes {known}"
                )));
            };
            if values.insert(name, decode(&value.replace('+', " "))?).is_some() {
                return Err(Error::invalid(format!("`{name}` is given twice")));
            }
        }
        Ok(Self(values))
    }

    pub fn bytes(&self, name: &str) -> Option<Bytes> {
        self.0.get(name).cloned()
    }

    pub fn text(&self, name: &str) -> Option<String> {
        self.0.get(name).map(|value| String::from_utf8_lossy(value).into())
    }

    pub fn read<T>(&self, name: &str, read: impl Fn(&str) -> Result<T>) -> Result<Option<T>> {
        let value = self.text(name).map(|text| read(&text)).transpose();
        value.map_err(|error| Error::invalid(format!("`{name}`: {error}")))
    }

    pub fn positive(&self, name: &str) -> Result<Option<u64>> {
        self.read(name, text::parse_positive)
    }

    pub fn milliseconds(&self, name: &str) -> Result<Option<u64>> {
        Ok(self.read(name, text::parse_duration)?.map(whole_ms))
    }

    pub fn encoding(&self) -> Result<Encoding> {
        match self.bytes("encoding").as_deref() {
            None | Some(b"text") => Ok(Encoding::Text),
            Some(b"base64") => Ok(Encoding::Base64),
            Some(other) => Err(Error::invalid(format!(
                "`encoding`: {} is neither text nor base64",
                text::quote(other)
            ))),
        }
    }

    pub fn flag(&self, name: &str) -> Result<bool> {
        let flag = self.read(name, |text| match &text.to_ascii_lowercase()[..] {
            "" | "true" | "1" => Ok(true),
            "false" | "0" => Ok(false),
            _ => Err(Error::invalid(format!(
                "{} is neither true nor false",
                text::quote(text.as_bytes())
            ))),
        });
        Ok(flag?.unwrap_or(false))
    }

    /// The keys that `key`, `prefix`, or `from` and `to` name; with none of them, every key.
    pub fn range(&self) -> Result<KeyRange> {
        match ["key", "prefix", "from", "to"].map(|name| self.bytes(name)) {
            [Some(key), None, None, None] => {
                neap_proto::check::key(&key).map(|()| KeyRange::key(key))
            }
            [None, Some(prefix), None, None] => Ok(KeyRange::prefix(prefix)),
            [None, None, from, to] => {
                Ok(KeyRange::new(from.unwrap_or_default(), to.unwrap_or_default()))
            }
            _ => {
                Err(Error::invalid("name the keys in one way: a key, a prefix, or `from` and `to`"))
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use percent_encoding::{NON_ALPHANUMERIC, percent_encode};
    use proptest::{prelude::*, test_runner::RngSeed};

    use super::*;

    #[test]
    fn a_plus_is_a_space_only_in_a_parameter() {
        let query = Query::parse("prefix=a+b%2B&keys_only", &["prefix", "keys-only"]).unwrap();
        assert_eq!(query.bytes("prefix").unwrap(), "a b+");
        assert_eq!(query.flag("keys-only"), Ok(true));
        assert_eq!(decode("a+b%2b").unwrap(), "a+b+");
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..Default::default() })]

        #[test]
        fn any_bytes_read_back_and_no_text_panics(bytes: Vec<u8>, noise in "(from|[%=&+0fé])*") {
            let query = Query::parse(&format!("from={}", percent_encode(&bytes, NON_ALPHANUMERIC)), &["from"]).unwrap();
            prop_assert_eq!(query.bytes("from"), Some(bytes.into()));
            Query::parse(&noise, &["from"]).ok();
        }
    }
}
