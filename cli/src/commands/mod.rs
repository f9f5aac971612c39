//! What each client command asks of the cluster, and how it prints the answer.

pub mod admin;
pub mod arguments;
pub mod backup;
pub mod begin;
mod bench;
mod etcd;
mod export;
pub mod feed;
mod history;
mod import;
pub mod lease;
pub mod lock;
pub mod member;
pub mod read;
mod rewind;
pub mod status;
pub mod token;
pub mod top;
mod tuples;
pub mod txn;
mod usage;
pub mod verify;
mod watch;
pub mod write;

use std::{path::Path, time::Duration};

use neap_client::Client;

use crate::{failure::Outcome, options::Options, output::Output};

/// For one call of a job that moves much data. Giving up wastes all the work so far.
const BULK_TIMEOUT: Duration = Duration::from_secs(60);

/// The commands that make many calls, and so cannot be part of a transaction.
#[derive(Debug, clap::Subcommand)]
pub enum Job {
    /// Print the kept versions of a key, newest first
    History(history::Args),
    /// Print each commit that writes a key, a prefix or a range, until interrupted
    Watch(watch::Args),
    /// Write every key, at one timestamp, to a compressed and checksummed file, or check one
    Backup(backup::BackupArgs),
    /// Check a backup, and load it into an empty cluster
    Restore(backup::RestoreArgs),
    /// Put keys back as they were, in one transaction
    Rewind(rewind::Args),
    /// Print the keys and bytes under each next part of the key, largest first
    Usage(usage::Args),
    /// Print keys and values as JSON Lines, or copy them to a running etcd
    Export(export::Args),
    /// Set keys from JSON Lines, from the output of `etcdctl get -w json`, or from a running etcd
    Import(import::Args),
    /// Measure the cluster under load, on keys of its own that it deletes afterwards
    Bench(bench::Args),
}

impl Job {
    pub async fn run(self, client: &Client, options: &Options, out: &mut Output) -> Outcome {
        let bulk = || client.with_timeout(options.timeout.unwrap_or(BULK_TIMEOUT));
        // A cluster that does not serve is reported within the usual timeout.
        if !matches!(self, Self::History(_) | Self::Watch(_) | Self::Restore(_)) {
            client.snapshot().await?;
        }
        match self {
            Self::Bench(args) => bench::run(args, options, out).await,
            Self::History(args) => history::run(client, args, out).await,
            Self::Watch(args) => watch::run(client, args, out).await,
            Self::Backup(args) => backup::backup(&bulk(), args, out).await,
            Self::Restore(args) => backup::restore(client, &bulk(), args, out).await,
            Self::Rewind(args) => rewind::run(&bulk(), args, out).await,
            Self::Export(args) => export::run(&bulk(), args, options, out).await,
            Self::Import(args) => import::run(&bulk(), args, options, out).await,
            Self::Usage(args) => usage::run(client, args, out).await,
        }
    }

    /// Whether it heeds Ctrl-C by itself, in order to clean up.
    pub fn handles_interrupt(&self) -> bool {
        matches!(self, Self::Bench(_)) || matches!(self, Self::Import(args) if args.etcd.follow)
    }

    pub fn takes_a_standard_stream(&self) -> bool {
        match self {
            Self::Import(import::Args { file: Some(file), .. })
            | Self::Backup(backup::BackupArgs { file, .. }) => file == Path::new("-"),
            _ => false,
        }
    }
}
