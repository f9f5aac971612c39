//! `export`.

use std::io::{self, IsTerminal};

use futures::TryStreamExt;
use neap_client::{Client, KeyRange};
use neap_proto::text::{self, When};
use serde_json::json;

use super::{arguments::Keys, etcd, read};
use crate::{
    failure::Outcome,
    options::Options,
    output::{self, Output},
    progress,
};

#[derive(Debug, clap::Args)]
pub struct Args {
    #[command(flatten)]
    keys: Keys,
    /// Export as of a timestamp, an RFC 3339 time, or an age such as -30s [default: now]
    #[arg(long, value_name = "WHEN", allow_hyphen_values = true, value_parser = text::parse_when)]
    at: Option<When>,
    #[command(flatten)]
    etcd: etcd::export::Args,
}

pub async fn run(client: &Client, args: Args, options: &Options, out: &mut Output) -> Outcome {
    let (range, snapshot) = (read::range(args.keys), read::snapshot(client, args.at).await?);
    if let Some(endpoints) = &args.etcd.endpoints {
        return etcd::export::run((client, snapshot, range), endpoints, &args.etcd, options, out)
            .await;
    }
    let total = if range == KeyRange::all() { progress::cluster_keys(client).await } else { None };
    let bar = (!io::stdout().is_terminal()).then(|| progress::keys("exporting", total));
    let (mut entries, mut keys, mut leased) = (snapshot.scan(range), 0, 0);
    while let Some(entry) = entries.try_next().await? {
        let mut line =
            json!({ "key": text::print(&entry.key), "value": text::print(&entry.value) });
        if let Some(at) = entry.expires_at {
            line["expires_at"] = at.to_string().into();
        }
        out.line(line)?;
        keys += 1;
        leased += u64::from(entry.lease.is_some());
        if let Some(bar) = bar.as_ref().filter(|_| keys % 1024 == 0) {
            bar.set_position(keys);
        }
    }
    drop(bar);
    out.flush()?;
    if leased > 0 {
        output::note(format_args!(
            "{} had a lease, which only a backup or --to-etcd keeps",
            output::count(leased, "key")
        ));
    }
    output::note(format_args!(
        "exported {} as of {}",
        output::count(keys, "key"),
        snapshot.timestamp()
    ));
    Ok(())
}
