//! `put`, `add` and `del`.

use std::{
    fs::File,
    io::{self, Read},
    path::{Path, PathBuf},
    time::Duration,
};

use clap::ArgGroup;
use futures::TryStreamExt;
use neap_client::{
    Batch, Bytes, Client, ErrorKind, KeyRange, ServerTransaction, Timestamp, limits,
};
use neap_proto::{check, text, v1::Mutation};
use serde_json::json;

use super::{
    arguments::{BYTES_HELP, Keys, bytes},
    lease,
    lock::Fenced,
    read,
};
use crate::{
    failure::{Failure, Outcome},
    output::{self, Output},
};

#[derive(Debug, clap::Args)]
#[command(group = ArgGroup::new("source").required(true).args(["value", "file"]))]
#[command(override_usage = "put KEY VALUE\n       put KEY --file PATH", after_help = BYTES_HELP)]
pub struct Put {
    /// The key
    #[arg(allow_negative_numbers = true, value_parser = bytes())]
    pub key: Bytes,
    /// The value
    #[arg(allow_hyphen_values = true, value_parser = bytes())]
    pub value: Option<Bytes>,
    /// Take the value from this file, or from standard input if it is -
    #[arg(long, value_name = "PATH")]
    pub file: Option<PathBuf>,
    /// Delete the key this long after the commit, such as 30s
    #[arg(long, value_name = "DURATION", value_parser = text::parse_duration)]
    pub ttl: Option<Duration>,
    /// Delete the key when this lease ends
    #[arg(long, value_name = "ID", conflicts_with = "ttl", value_parser = lease::id())]
    pub lease: Option<u64>,
    /// Write only if the key is absent
    #[arg(long, conflicts_with = "if_version")]
    pub if_absent: bool,
    /// Write only if the commit at this timestamp wrote the key's present value
    #[arg(long, value_name = "TS")]
    pub if_version: Option<Timestamp>,
    #[command(flatten)]
    pub fenced: Fenced,
}

#[derive(Debug, clap::Args)]
pub struct Add {
    /// The key
    #[arg(allow_negative_numbers = true, value_parser = bytes())]
    pub key: Bytes,
    /// The amount, which may be negative
    #[arg(value_name = "N", allow_negative_numbers = true)]
    pub delta: i64,
    /// Print the sum in place of the timestamp. In a transaction this reads the key, so it can conflict
    #[arg(long)]
    pub sum: bool,
    #[command(flatten)]
    pub fenced: Fenced,
}

#[derive(Debug, clap::Args)]
#[command(group = ArgGroup::new("what").required(true).args(["key", "prefix", "from"]))]
#[command(override_usage = "del KEY\n       del --prefix P\n       del --from A --to B")]
pub struct Del {
    /// The key
    #[arg(allow_negative_numbers = true, value_parser = bytes(), conflicts_with = "to")]
    pub key: Option<Bytes>,
    #[command(flatten)]
    pub keys: Keys,
    /// Delete any number of keys, in several commits rather than atomically
    #[arg(long, conflicts_with_all = ["key", "fenced"])]
    pub in_parts: bool,
    /// Delete the key only if the commit at this timestamp wrote its present value
    #[arg(long, value_name = "TS", conflicts_with_all = ["prefix", "from", "to"])]
    pub if_version: Option<Timestamp>,
    #[command(flatten)]
    pub fenced: Fenced,
}

/// Far enough under the limits that keys inserted meanwhile still fit, and that other commits do
/// not wait long.
const PART_KEYS: usize = limits::RANGE_DELETE_KEYS / 10;
const PART_BYTES: usize = limits::TXN_BYTES / 4;

/// A write that has passed every check that needs no cluster.
#[derive(Clone)]
pub enum Change {
    /// An `if_version` of zero asks for an absent key.
    Put {
        key: Bytes,
        value: Bytes,
        ttl: Option<Duration>,
        lease: Option<u64>,
        if_version: Option<Timestamp>,
    },
    Add {
        key: Bytes,
        delta: i64,
        sum: bool,
    },
    Delete {
        key: Bytes,
        if_version: Option<Timestamp>,
    },
    DeleteRange {
        range: KeyRange,
        in_parts: bool,
    },
}

impl Change {
    pub fn put(put: Put) -> Outcome<Self> {
        let value = match put.file {
            Some(path) => read_value(&path)?,
            None => put.value.expect("the grammar requires a value or a file"),
        };
        check::mutation(&match put.ttl {
            Some(ttl) => Mutation::put_with_ttl(put.key.clone(), value.clone(), ttl),
            None => Mutation::put(put.key.clone(), value.clone()),
        })?;
        let if_version = put.if_version.or(put.if_absent.then_some(Timestamp::ZERO));
        Ok(Self::Put { key: put.key, value, ttl: put.ttl, lease: put.lease, if_version })
    }

    pub fn add(add: Add) -> Outcome<Self> {
        check::key(&add.key)?;
        Ok(Self::Add { key: add.key, delta: add.delta, sum: add.sum })
    }

    pub fn del(del: Del) -> Outcome<Self> {
        if let Some(key) = del.key {
            check::key(&key)?;
            return Ok(Self::Delete { key, if_version: del.if_version });
        }
        let keys = del.keys;
        if keys.from.is_some() != keys.to.is_some() {
            return Err(Failure::usage("del needs both --from and --to"));
        }
        for (flag, bound) in
            [("--prefix", &keys.prefix), ("--from", &keys.from), ("--to", &keys.to)]
        {
            if bound.as_ref().is_some_and(Bytes::is_empty) {
                return Err(Failure::usage(format!(
                    "refusing to delete with an empty {flag}, which may come from an unset variable"
                )));
            }
        }
        let range = read::range(keys);
        check::range(&range)?;
        Ok(Self::DeleteRange { range, in_parts: del.in_parts })
    }

    /// Commits the change by itself, as the writes of `batch`.
    pub async fn commit(self, client: &Client, batch: Batch, out: &mut Output) -> Outcome {
        let guarded = |key: &Bytes, if_version| match if_version {
            Some(version) => batch.clone().if_version(key, version),
            None => batch.clone(),
        };
        let timestamp = match self {
            Self::Put { key, value, ttl, lease, if_version } => {
                let batch = guarded(&key, if_version);
                client
                    .write(match (ttl, lease) {
                        (Some(ttl), _) => batch.put_with_ttl(key, value, ttl),
                        (None, Some(lease)) => batch.put_with_lease(key, value, lease),
                        (None, None) => batch.put(key, value),
                    })
                    .await?
            }
            Self::Add { key, delta, sum: false } => client.write(batch.add(key, delta)).await?,
            Self::Add { key, delta, sum: true } => {
                let timestamp = client.write(batch.add(&key, delta)).await?;
                let sum = async { client.snapshot_at(timestamp).await?.get(key).await }.await;
                let added =
                    format!("The add committed at {timestamp}, but its sum could not be read.");
                let sum = sum.map_err(|error| Failure::from(error).after_writing(added))?;
                return print_sum(sum, Some(timestamp), out);
            }
            Self::Delete { key, if_version } => {
                client.write(guarded(&key, if_version).delete(key)).await?
            }
            Self::DeleteRange { range, in_parts: true } => delete_in_parts(client, range).await?,
            Self::DeleteRange { range, .. } => {
                match client.write(batch.delete_range(range.clone())).await {
                    Err(error) if error.kind() == ErrorKind::Limit => {
                        let advice = "Nothing was deleted. To delete any number of keys in several \
                        commits, add --in-parts.";
                        return Err(Failure::from(error).with_advice(advice));
                    }
                    outcome => {
                        let timestamp = outcome?;
                        // The delete is done, whether or not the token may read what it removed.
                        if let Ok(keys) = count_deleted(client, range, timestamp).await {
                            output::note(format_args!("deleted {}", output::count(keys, "key")));
                        }
                        timestamp
                    }
                }
            }
        };
        out.committed(timestamp)
    }

    /// Adds the change to a transaction.
    pub async fn buffer(&self, txn: &ServerTransaction) -> Outcome {
        match self {
            Self::Put { if_version: Some(_), .. } | Self::Delete { if_version: Some(_), .. } => {
                Err(Failure::usage(
                    "a write in a transaction cannot have a condition: `get` the key in the transaction instead",
                ))
            }
            Self::Put { key, value, ttl: Some(ttl), .. } => {
                Ok(txn.put_with_ttl(key, value, *ttl).await?)
            }
            Self::Put { key, value, lease: Some(lease), .. } => {
                Ok(txn.put_with_lease(key, value, *lease).await?)
            }
            Self::Put { key, value, .. } => Ok(txn.put(key, value).await?),
            Self::Add { key, delta, .. } => Ok(txn.add(key, *delta).await?),
            Self::Delete { key, .. } => Ok(txn.delete(key).await?),
            Self::DeleteRange { in_parts: true, .. } => Err(Failure::usage(
                "--in-parts makes several commits, so no transaction can hold it",
            )),
            Self::DeleteRange { range, .. } => Ok(txn.delete_range(range.clone()).await?),
        }
    }
}

/// `timestamp` is `None` for an add in a transaction.
pub fn print_sum(sum: Option<Bytes>, timestamp: Option<Timestamp>, out: &mut Output) -> Outcome {
    let sum = sum.unwrap_or_default();
    let (sum, timestamp) = (text::print(&sum), timestamp.map(|timestamp| timestamp.to_string()));
    out.result(&sum, || json!({ "timestamp": timestamp, "sum": sum }))
}

/// How many keys the range delete at `timestamp` removed.
async fn count_deleted(
    client: &Client,
    range: KeyRange,
    timestamp: Timestamp,
) -> neap_client::Result<u64> {
    client.snapshot_at(Timestamp::from(timestamp.get() - 1)).await?.count(range).await
}

fn read_value(path: &Path) -> Outcome<Bytes> {
    let mut value = Vec::new();
    // One byte past the limit is enough to refuse a file of any size.
    let mut read =
        |source: &mut dyn Read| source.take(limits::VALUE_BYTES as u64 + 1).read_to_end(&mut value);
    let outcome = match path.to_str() {
        Some("-") => read(&mut io::stdin()),
        _ => File::open(path).and_then(|mut file| read(&mut file)),
    };
    outcome.map_err(|error| Failure::usage(format!("cannot read {}: {error}", path.display())))?;
    if value.len() > limits::VALUE_BYTES {
        return Err(Failure::usage(format!(
            "the value in {} is too long; the limit is {} MiB ({} bytes)",
            path.display(),
            limits::VALUE_BYTES >> 20,
            limits::VALUE_BYTES
        )));
    }
    Ok(value.into())
}

/// Returns the timestamp of the last part.
async fn delete_in_parts(client: &Client, mut rest: KeyRange) -> Outcome<Timestamp> {
    let mut deleted = 0;
    loop {
        let part = async {
            let (keys, next) = measure_part(client, &rest).await?;
            let end = next.as_ref().unwrap_or(&rest.end);
            Ok((client.delete_range(KeyRange::new(&rest.start, end)).await?, keys, next))
        };
        let (timestamp, keys, next) = part.await.map_err(|error| cut_short(error, deleted))?;
        deleted += keys;
        match next {
            Some(next) => rest.start = next,
            None => {
                output::note(format_args!("deleted {}", output::count(deleted, "key")));
                return Ok(timestamp);
            }
        }
    }
}

/// How many keys the first part of `range` has, and the first key after it.
async fn measure_part(
    client: &Client,
    range: &KeyRange,
) -> neap_client::Result<(u64, Option<Bytes>)> {
    let mut entries = client.scan(range.clone()).keys_only().limit(PART_KEYS + 1);
    let (mut keys, mut bytes) = (0, 0);
    while let Some(entry) = entries.try_next().await? {
        if keys == PART_KEYS || bytes >= PART_BYTES {
            return Ok((keys as u64, Some(entry.key)));
        }
        keys += 1;
        bytes += entry.key.len();
    }
    Ok((keys as u64, None))
}

fn cut_short(error: neap_client::Error, deleted: u64) -> Failure {
    match deleted {
        0 => error.into(),
        _ => Failure::from(error).after_writing(format_args!(
            "Earlier parts deleted {deleted} keys. Run it again to finish."
        )),
    }
}
