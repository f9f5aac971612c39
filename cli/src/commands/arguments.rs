//! The arguments that several commands take.

use clap::builder::{OsStringValueParser, TypedValueParser};
use neap_client::Bytes;
use neap_proto::text;

pub const BYTES_HELP: &str = r#"Keys and values are literal bytes, except in the form b"...", which takes the escapes \xNN, \n, \t, \" and \\."#;

#[derive(Debug, clap::Args)]
pub struct Keys {
    /// The keys that start with this
    #[arg(long, value_name = "P", allow_negative_numbers = true, value_parser = bytes())]
    #[arg(conflicts_with_all = ["from", "to"])]
    pub prefix: Option<Bytes>,
    /// The keys from this one on
    #[arg(long, value_name = "A", allow_negative_numbers = true, value_parser = bytes())]
    pub from: Option<Bytes>,
    /// The keys before this one
    #[arg(long, value_name = "B", allow_negative_numbers = true, value_parser = bytes())]
    pub to: Option<Bytes>,
}

pub fn bytes() -> impl TypedValueParser<Value = Bytes> {
    OsStringValueParser::new().try_map(|word| text::parse(word.as_encoded_bytes()).map(Bytes::from))
}
