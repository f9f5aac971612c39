//! The arguments of `begin`. The session runs it, since it keeps the transaction.

use clap::builder::{PossibleValuesParser, TypedValueParser};
use neap_client::Isolation;
use neap_proto::text::{self, When};

#[derive(Debug, clap::Args)]
pub struct Begin {
    /// What reads see, and what makes the commit fail
    #[arg(long, value_name = "LEVEL", default_value = "serializable", value_parser = isolation())]
    pub isolation: Isolation,
    /// Take the snapshot at a timestamp, an RFC 3339 time, or an age such as -30s
    #[arg(long, value_name = "WHEN", allow_hyphen_values = true, value_parser = text::parse_when)]
    pub at: Option<When>,
}

fn isolation() -> impl TypedValueParser<Value = Isolation> {
    PossibleValuesParser::new(["serializable", "snapshot", "read-committed"])
        .try_map(|name| name.parse::<Isolation>())
}
