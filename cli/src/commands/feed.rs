//! `feed`: creates, reads, acknowledges, lists and deletes feeds.

use std::time::Duration;

use neap_client::{Client, ErrorKind, KeyRange, Timestamp};
use neap_proto::{
    json::{self, Encoding},
    text,
    v1::{self, Mutation, mutation},
};
use serde_json::{Value, json};

use super::{
    arguments::Keys,
    lock::Fenced,
    read, watch,
    write::{Change, Manner},
};
use crate::{
    failure::Outcome,
    output::{self, Output},
};

#[derive(Debug, clap::Subcommand)]
pub enum Command {
    #[command(flatten)]
    Manage(Manage),
    /// Acknowledge the commits up to a timestamp, which can be part of a transaction
    Ack(Ack),
}

/// The commands that are no part of a transaction.
#[derive(Debug, clap::Subcommand)]
pub enum Manage {
    /// Make a feed of the commits from now on. One that exists with these keys keeps its position
    Create {
        /// The feed's name
        name: String,
        #[command(flatten)]
        keys: Keys,
        /// Expire the feed once it lags by more than this [default: 24h]
        #[arg(long, value_name = "DURATION", value_parser = text::parse_duration)]
        keep: Option<Duration>,
    },
    /// Print each commit after the feed's position, as `watch` does, until interrupted
    Read {
        /// The feed's name
        name: String,
        /// Acknowledge each commit once it has been printed
        #[arg(long)]
        ack: bool,
        /// End each event with the value that the key had before, if it had one
        #[arg(long)]
        previous: bool,
    },
    /// List the feeds, with how far each lags
    List,
    /// Delete a feed, and let go of the history that it holds
    Delete {
        /// The feed's name
        name: String,
    },
}

#[derive(Debug, clap::Args)]
pub struct Ack {
    /// The feed's name
    name: String,
    /// The timestamp of the last commit that has been processed
    timestamp: Timestamp,
    #[command(flatten)]
    pub fenced: Fenced,
}

impl Ack {
    pub fn change(self) -> Outcome<Change> {
        let ack = mutation::Ack {
            feed: self.name,
            timestamp: self.timestamp.get(),
            ..Default::default()
        };
        Change::new(Mutation::ack(ack), Manner::Plain)
    }
}

pub async fn run(client: &Client, command: Manage, out: &mut Output) -> Outcome {
    match command {
        Manage::Create { name, keys, keep } => {
            out.committed(client.create_feed(&name, read::range(keys), keep).await?)
        }
        Manage::Delete { name } => out.committed(client.delete_feed(&name).await?),
        Manage::List => {
            let feeds = client.feeds_on_wire().await?;
            out.result(table(&feeds), || json!({ "feeds": to_json(&feeds) }))
        }
        Manage::Read { name, ack, previous } => {
            let mut feed = if previous {
                client.feed_with_previous(&name).await?
            } else {
                client.feed(&name).await?
            };
            while let Some(commit) = watch::next_commit(feed.position(), &mut feed).await? {
                watch::print(&commit, previous, out)?;
                if ack
                    && let Err(error) = feed.ack(&commit).await
                    // Another consumer has acknowledged it.
                    && error.kind() != ErrorKind::Conflict
                {
                    return Err(error.into());
                }
            }
            Ok(())
        }
    }
}

pub fn to_json(feeds: &[v1::Feed]) -> Value {
    feeds.iter().map(|feed| json!(json::Feed::new(feed, Encoding::Text))).collect()
}

pub fn table(feeds: &[v1::Feed]) -> String {
    let row = |feed: &v1::Feed| {
        let lag = format!("{:.1}s", feed.lag_ms as f64 / 1e3);
        [
            feed.name.clone(),
            feed.position.to_string(),
            feed.expiry_name().map_or(lag, |why| format!("expired ({why})")),
            text::print_duration(Duration::from_millis(feed.keep_ms)),
            feed.range.as_ref().map_or("-".into(), describe),
        ]
    };
    output::table(["FEED", "POSITION", "LAG", "KEEP", "KEYS"], feeds.iter().map(row))
}

fn describe(range: &KeyRange) -> String {
    let (start, end) = (text::quote(&range.start), text::quote(&range.end));
    match range {
        _ if *range == KeyRange::all() => "all".into(),
        _ if *range == KeyRange::prefix(&range.start) => format!("prefix {start}"),
        _ if range.end.is_empty() => format!("from {start}"),
        _ => format!("from {start} to {end}"),
    }
}
