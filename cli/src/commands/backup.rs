//! `backup` and `restore`.

use std::{
    io::{self, IsTerminal},
    path::{Path, PathBuf},
};

use neap_client::{Backup, Client};
use neap_proto::text::{self, When};
use serde_json::json;

use super::read;
use crate::{
    failure::{Failure, Outcome},
    output::{self, Output},
    progress,
};

#[derive(Debug, clap::Args)]
pub struct BackupArgs {
    /// The file to write, or - for standard output. One that exists is replaced once the new one is whole
    pub(super) file: PathBuf,
    /// Write nothing: read the whole file and check it, which needs no cluster
    #[arg(long, conflicts_with = "at")]
    pub check: bool,
    /// Back up as of a timestamp, an RFC 3339 time, or an age such as -30s [default: now]
    #[arg(long, value_name = "WHEN", allow_hyphen_values = true, value_parser = text::parse_when)]
    at: Option<When>,
}

#[derive(Debug, clap::Args)]
pub struct RestoreArgs {
    /// The backup
    #[arg(required_unless_present = "abort")]
    file: Option<PathBuf>,
    /// Give up an interrupted restore, and delete what it loaded
    #[arg(long, conflicts_with = "file")]
    abort: bool,
}

pub async fn backup(client: &Client, args: BackupArgs, out: &mut Output) -> Outcome {
    let is_piped = args.file == Path::new("-");
    if is_piped && io::stdout().is_terminal() {
        return Err(Failure::usage("a backup is not text: send the output to a file or a pipe"));
    }
    let snapshot = read::snapshot(client, args.at).await?;
    let bar = progress::keys("backing up", progress::cluster_keys(client).await);
    let progress = |keys| bar.set_position(keys);
    let keys = match is_piped {
        true => snapshot.backup_to(io::stdout(), progress).await?,
        // Stopping this way removes the partial file.
        false => tokio::select! {
            backup = snapshot.backup(&args.file, progress) => backup?.keys(),
            Ok(()) = tokio::signal::ctrl_c() => return Err(Failure::other("interrupted; no backup was written")),
        },
    };
    drop(bar);
    let timestamp = snapshot.timestamp();
    output::note(format_args!(
        "backed up {} as of {}",
        output::count(keys, "key"),
        text::print_time(timestamp)
    ));
    if is_piped {
        return Ok(());
    }
    out.result(timestamp, || json!({ "timestamp": timestamp.to_string(), "keys": keys }))
}

async fn read_whole(file: &Path) -> neap_client::Result<Backup> {
    let bar = progress::keys("checking", None);
    Backup::check(file, |keys| bar.set_position(keys)).await
}

pub async fn check(args: BackupArgs, out: &mut Output) -> Outcome {
    let backup = read_whole(&args.file).await?;
    let (timestamp, keys) = (backup.timestamp(), backup.keys());
    let (counted, time) = (output::count(keys, "key"), text::print_time(timestamp));
    output::note(format_args!("the backup is whole: {counted} as of {time}"));
    out.result(timestamp, || json!({ "timestamp": timestamp.to_string(), "keys": keys }))
}

/// `bulk` is `client` with more patience.
pub async fn restore(
    client: &Client,
    bulk: &Client,
    args: RestoreArgs,
    out: &mut Output,
) -> Outcome {
    let Some(file) = args.file else {
        client.snapshot().await?;
        bulk.abort_restore().await?;
        output::note("the restore was given up, and the cluster is empty");
        return out.json_only(json!({ "aborted": true }));
    };
    let backup = read_whole(&file).await;
    let backup =
        backup.map_err(|error| Failure::from(error).with_advice("Nothing was written."))?;
    client.snapshot().await?;

    let (bar, mut loaded) = (progress::keys("restoring", Some(backup.keys())), None);
    let restored = bulk
        .restore(&backup, |keys| {
            loaded = Some(keys);
            bar.set_position(keys);
        })
        .await;
    drop(bar);
    let timestamp = restored.map_err(|error| match loaded {
        None => Failure::from(error), Some(loaded) => Failure::from(error).after_writing(format_args!(
            "{loaded} of {} keys were loaded, and the cluster serves none until all are. Run the same \
             command again, or `neap restore --abort`.",
            backup.keys()
        )),
    })?;
    let (keys, taken) = (backup.keys(), backup.timestamp());
    output::note(format_args!(
        "restored {} as of {}",
        output::count(keys, "key"),
        text::print_time(taken)
    ));
    out.result(timestamp, || json!({ "timestamp": timestamp.to_string(), "keys": keys, "backup_timestamp": taken.to_string() }))
}
