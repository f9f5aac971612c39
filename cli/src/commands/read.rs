//! `get`, `scan` and `count`.

use futures::{FutureExt, StreamExt, TryStreamExt};
use neap_client::{Bytes, Client, KeyRange, ServerTransaction, Snapshot, Timestamp};
use neap_proto::{
    check,
    text::{self, When},
};
use serde_json::json;

use super::{
    arguments::{Keys, bytes},
    tuples,
};
use crate::{
    failure::{Exit, Failure, Outcome},
    output::{self, Output},
};

#[derive(Debug, clap::Args)]
pub struct Get {
    /// The key
    #[arg(allow_negative_numbers = true, value_parser = bytes())]
    pub key: Bytes,
    #[command(flatten)]
    pub moment: Moment,
    /// Write the value's exact bytes, with no newline
    #[arg(long)]
    pub raw: bool,
    /// In a transaction: first wait for its turn at the key, so that others who do so too do not conflict with it
    #[arg(long, conflicts_with_all = ["at", "stale"])]
    pub for_update: bool,
    /// In a transaction: do not depend on the key, so that another commit that writes it causes no conflict
    #[arg(long, conflicts_with = "for_update")]
    pub peek: bool,
}

#[derive(Debug, clap::Args)]
pub struct Scan {
    #[command(flatten)]
    pub keys: Keys,
    /// Stop after this many keys
    #[arg(long, value_name = "N")]
    pub limit: Option<usize>,
    /// Go from the last key to the first
    #[arg(long)]
    pub reverse: bool,
    /// Print the keys without their values
    #[arg(long)]
    pub keys_only: bool,
    /// Print a key that is a tuple, or text and then a tuple, as such
    #[arg(long)]
    pub tuples: bool,
    /// In a transaction: do not depend on these keys, so that other commits that write them cause no conflict
    #[arg(long)]
    pub peek: bool,
    #[command(flatten)]
    pub moment: Moment,
}

#[derive(Debug, clap::Args)]
pub struct Count {
    #[command(flatten)]
    pub keys: Keys,
    #[command(flatten)]
    pub moment: Moment,
}

#[derive(Debug, clap::Args)]
pub struct Moment {
    /// Read as of a timestamp, an RFC 3339 time, or an age such as -30s
    #[arg(long, value_name = "WHEN", allow_hyphen_values = true, value_parser = text::parse_when)]
    pub at: Option<When>,
    /// Read what one node has applied, which may be behind and needs no quorum
    #[arg(long, conflicts_with = "at")]
    pub stale: bool,
}

enum Source {
    Latest,
    Snapshot(Snapshot),
    Transaction(ServerTransaction),
}

pub async fn get(
    client: &Client,
    txn: Option<ServerTransaction>,
    get: Get,
    out: &mut Output,
) -> Outcome {
    if get.raw && out.is_json() {
        return Err(Failure::usage("--raw and --json cannot be used together"));
    }
    let entry = match source(client, txn, get.moment).await? {
        Source::Transaction(txn) if get.for_update => txn.get_for_update(&get.key).await?,
        _ if get.for_update => {
            return Err(Failure::usage("--for-update needs a transaction: start one with `begin`"));
        }
        Source::Latest => client.get_entry(&get.key).await?,
        Source::Snapshot(snapshot) => snapshot.get_entry(&get.key).await?,
        Source::Transaction(txn) if get.peek => {
            check::key(&get.key)?;
            txn.peek_scan(KeyRange::key(&get.key)).try_next().await?
        }
        Source::Transaction(txn) => txn.get_entry(&get.key).await?,
    };
    match entry {
        Some(entry) if get.raw => out.raw(&entry.value),
        Some(entry) => out.result(text::print(&entry.value), || output::entry_json(&entry)),
        None => {
            out.json_only(json!({ "key": text::print(&get.key), "value": null, "version": null }))?;
            Err(Failure::new(Exit::NotFound, format!("key {} not found", text::quote(&get.key))))
        }
    }
}

pub async fn scan(
    client: &Client,
    txn: Option<ServerTransaction>,
    scan: Scan,
    out: &mut Output,
) -> Outcome {
    let range = range(scan.keys);
    let mut entries = match source(client, txn, scan.moment).await? {
        Source::Latest => client.scan(range),
        Source::Snapshot(snapshot) => snapshot.scan(range),
        Source::Transaction(txn) if scan.peek => txn.peek_scan(range),
        Source::Transaction(txn) => txn.scan(range),
    };
    if let Some(limit) = scan.limit {
        entries = entries.limit(limit);
    }
    if scan.reverse {
        entries = entries.reverse();
    }
    if scan.keys_only {
        entries = entries.keys_only();
    }
    loop {
        let next = match entries.next().now_or_never() {
            Some(next) => next,
            // Show what has come before waiting for the next page.
            None => {
                out.flush()?;
                entries.next().await
            }
        };
        let Some(entry) = next.transpose()? else { return Ok(()) };
        let tuple = scan.tuples.then(|| tuples::print(&entry.key)).flatten();
        let key = tuple.as_deref().map_or_else(|| text::print(&entry.key), Into::into);
        let to_json = || {
            let mut json =
                if scan.keys_only { output::key_json(&entry) } else { output::entry_json(&entry) };
            if scan.tuples {
                json["tuple"] = json!(tuple);
            }
            json
        };
        match scan.keys_only {
            true => out.result(key, to_json)?,
            false => out.result(format_args!("{key}\t{}", text::print(&entry.value)), to_json)?,
        }
    }
}

pub async fn count(
    client: &Client,
    txn: Option<ServerTransaction>,
    count: Count,
    out: &mut Output,
) -> Outcome {
    let range = range(count.keys);
    let count = match source(client, txn, count.moment).await? {
        Source::Latest => client.count(range).await?,
        Source::Snapshot(snapshot) => snapshot.count(range).await?,
        Source::Transaction(txn) => txn.count(range).await?,
    };
    out.result(count, || json!({ "count": count }))
}

pub fn range(keys: Keys) -> KeyRange {
    match keys.prefix {
        Some(prefix) => KeyRange::prefix(prefix),
        None => KeyRange::new(keys.from.unwrap_or_default(), keys.to.unwrap_or_default()),
    }
}

/// Ages count back from the cluster's clock, so this machine's may be wrong.
pub async fn timestamp(client: &Client, when: Option<When>) -> Outcome<Option<Timestamp>> {
    Ok(match when {
        None => None,
        Some(When::At(timestamp)) => Some(timestamp),
        Some(When::Ago(age)) => Some(client.cluster_time().await?.saturating_sub(age)),
    })
}

/// The snapshot at `when`, or else now.
pub async fn snapshot(client: &Client, when: Option<When>) -> Outcome<Snapshot> {
    Ok(match timestamp(client, when).await? {
        Some(timestamp) => client.snapshot_at(timestamp).await?,
        None => client.snapshot().await?,
    })
}

async fn source(client: &Client, txn: Option<ServerTransaction>, at: Moment) -> Outcome<Source> {
    match txn {
        Some(_) if at.stale || at.at.is_some() => Err(Failure::usage(
            "--at and --stale cannot be used inside a transaction, which has its own snapshot",
        )),
        Some(txn) => Ok(Source::Transaction(txn)),
        None if at.stale => Ok(Source::Snapshot(client.stale().await?)),
        None => Ok(match timestamp(client, at.at).await? {
            Some(timestamp) => Source::Snapshot(client.snapshot_at(timestamp).await?),
            None => Source::Latest,
        }),
    }
}
