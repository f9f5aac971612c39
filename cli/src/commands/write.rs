//! `put`, `append`, `add`, `min`, `max` and `del`.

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
use neap_proto::{
    append, check,
    counter::Update,
    text,
    v1::{
        Mutation,
        mutation::{self, Kind},
    },
    whole_ms,
};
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
#[command(group = ArgGroup::new("source").required(true).args(["value", "file"]))]
#[command(override_usage = "append PREFIX VALUE\n       append PREFIX --file PATH", after_help = BYTES_HELP)]
pub struct Append {
    /// The start of the key. The commit's timestamp follows it, so keys rise in commit order
    #[arg(allow_negative_numbers = true, value_parser = bytes())]
    pub prefix: Bytes,
    /// The value
    #[arg(allow_hyphen_values = true, value_parser = bytes())]
    pub value: Option<Bytes>,
    /// Take the value from this file, or from standard input if it is -
    #[arg(long, value_name = "PATH")]
    pub file: Option<PathBuf>,
    #[command(flatten)]
    pub fenced: Fenced,
}

#[derive(Debug, clap::Args)]
pub struct Bound {
    /// The key
    #[arg(allow_negative_numbers = true, value_parser = bytes())]
    pub key: Bytes,
    /// The number
    #[arg(value_name = "N", allow_negative_numbers = true)]
    pub number: i64,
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
    /// At the shell's prompt, delete many keys without asking first
    #[arg(long)]
    pub yes: bool,
    #[command(flatten)]
    pub fenced: Fenced,
}

/// At the shell's prompt, a delete of more keys than this asks first.
const FEW_KEYS: u64 = 10;

/// Far enough under the limits that keys inserted meanwhile still fit, and that other commits do
/// not wait long.
const PART_KEYS: usize = limits::RANGE_DELETE_KEYS / 10;
const PART_BYTES: usize = limits::TXN_BYTES / 4;

/// A write that has passed every check that needs no cluster.
pub struct Change {
    pub mutation: Mutation,
    pub manner: Manner,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Manner {
    Plain,
    /// The key must have this version, or with zero be absent.
    IfVersion(Timestamp),
    /// An add that prints its sum.
    Sum,
    /// A range delete in several commits.
    InParts,
}

impl Change {
    pub fn new(mutation: Mutation, manner: Manner) -> Outcome<Self> {
        check::mutation(&mutation)?;
        Ok(Self { mutation, manner })
    }

    fn guarded(mutation: Mutation, if_version: Option<Timestamp>) -> Outcome<Self> {
        Self::new(mutation, if_version.map_or(Manner::Plain, Manner::IfVersion))
    }

    pub fn put(put: Put) -> Outcome<Self> {
        let (key, value) = (put.key, value_from(put.value, put.file)?);
        let (ttl_ms, lease) = (put.ttl.map(whole_ms), put.lease.unwrap_or(0));
        let mutation = mutation::Put { key, value, ttl_ms, lease, expires_at: 0 }.into();
        Self::guarded(mutation, put.if_version.or(put.if_absent.then_some(Timestamp::ZERO)))
    }

    pub fn append(append: Append) -> Outcome<Self> {
        Self::new(
            Mutation::append(append.prefix, value_from(append.value, append.file)?),
            Manner::Plain,
        )
    }

    pub fn add(add: Add) -> Outcome<Self> {
        Self::new(
            Mutation::add(add.key, add.delta),
            if add.sum { Manner::Sum } else { Manner::Plain },
        )
    }

    pub fn bound(update: fn(i64) -> Update, bound: Bound) -> Outcome<Self> {
        Self::new(update(bound.number).to_mutation(bound.key), Manner::Plain)
    }

    pub fn del(del: Del) -> Outcome<Self> {
        if let Some(key) = del.key {
            return Self::guarded(Mutation::delete(key), del.if_version);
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
        let manner = if del.in_parts { Manner::InParts } else { Manner::Plain };
        Self::new(Mutation::delete_range(read::range(keys)), manner)
    }

    /// If this would delete many keys, asks the user whether to go ahead.
    pub async fn confirm(&self, client: &Client) -> Outcome {
        let Some(Kind::DeleteRange(range)) = &self.mutation.kind else { return Ok(()) };
        match client.count(range.clone()).await {
            Ok(..=FEW_KEYS) => return Ok(()),
            Ok(keys) => output::note(format_args!("This deletes {keys} keys.")),
            Err(error) if error.kind() == ErrorKind::PermissionDenied => {
                output::note("This deletes keys that your access token may not count.")
            }
            Err(error) => return Err(error.into()),
        }
        output::confirm()
    }

    /// Commits the change by itself, as the writes of `batch`.
    pub async fn commit(self, client: &Client, batch: Batch, out: &mut Output) -> Outcome {
        let key = self.mutation.key().cloned().unwrap_or_default();
        let batch = match self.manner {
            Manner::IfVersion(version) => batch.if_version(&key, version),
            _ => batch,
        };
        let write = client.write(batch.with(self.mutation.clone()));
        match (self.mutation.kind, self.manner) {
            (Some(Kind::DeleteRange(range)), Manner::InParts) => {
                out.committed(delete_in_parts(client, range).await?)
            }
            (Some(Kind::DeleteRange(range)), _) => {
                let timestamp = write.await.map_err(advise_on_parts)?;
                // The delete is done, whether or not the token may read what it removed.
                if let Ok(keys) = count_deleted(client, range, timestamp).await {
                    output::note(format_args!("deleted {}", output::count(keys, "key")));
                }
                out.committed(timestamp)
            }
            (Some(Kind::Append(new)), _) => {
                let timestamp = write.await?;
                let key = append::key(&new.prefix, timestamp, 0);
                let key = text::print(&key);
                out.result(&key, || json!({ "timestamp": timestamp.to_string(), "key": key }))
            }
            (_, Manner::Sum) => {
                let timestamp = write.await?;
                let sum = async { client.snapshot_at(timestamp).await?.get(key).await }.await;
                let added =
                    format!("The add committed at {timestamp}, but its sum could not be read.");
                let sum = sum.map_err(|error| Failure::from(error).after_writing(added))?;
                print_sum(sum, Some(timestamp), out)
            }
            _ => out.committed(write.await?),
        }
    }

    /// Adds the change to a transaction.
    pub async fn buffer(&self, txn: &ServerTransaction) -> Outcome {
        match self.manner {
            Manner::IfVersion(_) => Err(Failure::usage(
                "a write in a transaction cannot have a condition: `get` the key in the transaction instead",
            )),
            Manner::InParts => Err(Failure::usage(
                "--in-parts makes several commits, so no transaction can hold it",
            )),
            Manner::Plain | Manner::Sum => Ok(txn.write(self.mutation.clone()).await?),
        }
    }

    /// A mutation with no value that counts as this one does among a transaction's pending writes.
    pub fn outline(&self) -> Mutation {
        match (self.mutation.key(), &self.mutation.kind) {
            (Some(key), _) => Mutation::delete(key.clone()),
            (_, Some(Kind::Append(new))) => Mutation::append(new.prefix.clone(), Bytes::new()),
            _ => self.mutation.clone(),
        }
    }
}

fn advise_on_parts(error: neap_client::Error) -> Failure {
    match error.kind() {
        ErrorKind::Limit => Failure::from(error).with_advice(
            "Nothing was deleted. To delete any number of keys in several commits, add --in-parts.",
        ),
        _ => error.into(),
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

fn value_from(given: Option<Bytes>, file: Option<PathBuf>) -> Outcome<Bytes> {
    file.map_or_else(
        || Ok(given.expect("the grammar requires a value or a file")),
        |path| read_value(&path),
    )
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
