//! `usage`.

use std::{cmp::Reverse, collections::BinaryHeap};

use futures::TryStreamExt;
use neap_client::{Bytes, Client};
use neap_proto::text::{self, When};
use serde_json::json;

use super::{arguments::bytes, read};
use crate::{
    failure::Outcome,
    output::{self, Output},
};

#[derive(Debug, clap::Args)]
pub struct Args {
    /// Only the keys that start with this
    #[arg(long, value_name = "P", allow_negative_numbers = true, value_parser = bytes())]
    prefix: Option<Bytes>,
    /// How many parts of a key after the prefix make a group. A part ends with a /
    #[arg(long, value_name = "N", default_value_t = 1, value_parser = clap::value_parser!(u32).range(1..))]
    depth: u32,
    /// Print this many of the largest groups
    #[arg(long, value_name = "N", default_value_t = 100)]
    limit: usize,
    /// Count as of a timestamp, an RFC 3339 time, or an age such as -30s [default: now]
    #[arg(long, value_name = "WHEN", allow_hyphen_values = true, value_parser = text::parse_when)]
    at: Option<When>,
}

pub async fn run(client: &Client, args: Args, out: &mut Output) -> Outcome {
    let mut groups =
        read::snapshot(client, args.at).await?.usage(args.prefix.unwrap_or_default(), args.depth);
    // The smallest is on top, to be dropped.
    let mut largest = BinaryHeap::new();
    let (mut count, mut keys, mut bytes) = (0, 0, 0);
    while let Some(group) = groups.try_next().await? {
        (count, keys, bytes) = (count + 1, keys + group.keys, bytes + group.bytes);
        largest.push((Reverse(group.bytes), group.prefix.to_vec(), group.keys));
        if largest.len() > args.limit {
            largest.pop();
        }
    }
    let largest = largest.into_sorted_vec();
    if out.is_json() {
        for (Reverse(bytes), prefix, keys) in &largest {
            out.line(json!({ "prefix": text::print(prefix), "keys": keys, "bytes": bytes }))?;
        }
    } else {
        let rows = largest.iter().map(|(Reverse(bytes), prefix, keys)| {
            [text::print(prefix).into(), keys.to_string(), output::size(*bytes)]
        });
        out.line(output::table(["PREFIX", "KEYS", "SIZE"], rows))?;
    }
    out.flush()?;
    let left_out = match count - largest.len() as u64 {
        0 => String::new(),
        groups => format!(", with {} past --limit", output::count(groups, "smaller group")),
    };
    output::note(format_args!(
        "{} and {} in all{left_out}",
        output::count(keys, "key"),
        output::size(bytes)
    ));
    Ok(())
}
