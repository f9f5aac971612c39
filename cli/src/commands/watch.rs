//! `watch`.

use std::{io, time::Duration};

use futures::{Stream, TryStreamExt};
use neap_client::{Bytes, Client, Commit, Error, ErrorKind, KeyRange, Timestamp};
use neap_proto::{
    check,
    text::{self, When},
};
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use serde_json::json;
use tokio::time::timeout;

use super::{
    arguments::{Keys, bytes},
    read,
};
use crate::{
    failure::{Failure, Outcome},
    output::{self, Output},
};

const OUTPUT_CHECK_INTERVAL: Duration = Duration::from_secs(1);

#[derive(Debug, clap::Args)]
pub struct Args {
    /// The key; with no key, prefix or range, every key is watched
    #[arg(allow_negative_numbers = true, value_parser = bytes(), conflicts_with_all = ["prefix", "from", "to"])]
    key: Option<Bytes>,
    #[command(flatten)]
    keys: Keys,
    /// Start after a timestamp, an RFC 3339 time, or an age such as -30s [default: now]
    #[arg(long, value_name = "WHEN", allow_hyphen_values = true, value_parser = text::parse_when)]
    after: Option<When>,
    /// While it is quiet, print the timestamp reached about every second
    #[arg(long)]
    progress: bool,
    /// End each event with the value that the key had before, if it had one
    #[arg(long)]
    previous: bool,
}

pub async fn run(client: &Client, args: Args, out: &mut Output) -> Outcome {
    let range = match args.key {
        Some(key) => check::key(&key).map(|()| KeyRange::key(key))?,
        None => read::range(args.keys),
    };
    let mut watch = match read::timestamp(client, args.after).await? {
        after if args.previous => client.watch_with_previous(range, after).await?,
        Some(after) => client.watch_after(range, after).await?,
        None => client.watch(range).await?,
    };
    output::note(format_args!("watching after {}", watch.position()));
    while let Some(commit) = next_commit(watch.position(), &mut watch).await? {
        if args.progress || !commit.events.is_empty() {
            print(&commit, args.previous, out)?;
        } else {
            check_output_is_open()?;
        }
    }
    Ok(())
}

/// The next commit of a watch or a feed. It waits through an outage, and says so.
pub async fn next_commit(
    position: Timestamp,
    commits: &mut (impl Stream<Item = Result<Commit, Error>> + Unpin),
) -> Outcome<Option<Commit>> {
    let mut stalled = false;
    loop {
        match timeout(OUTPUT_CHECK_INTERVAL, commits.try_next()).await {
            Err(_) => check_output_is_open()?,
            Ok(Err(error)) if matches!(error.kind(), ErrorKind::Unavailable | ErrorKind::Busy) => {
                if !std::mem::replace(&mut stalled, true) {
                    output::note(format_args!("{error}; still trying, from {position}"));
                }
            }
            Ok(next) => {
                if stalled && next.is_ok() {
                    output::note("the watch has resumed");
                }
                return Ok(next?);
            }
        }
    }
}

pub fn print(commit: &Commit, with_previous: bool, out: &mut Output) -> Outcome {
    let timestamp = commit.timestamp;
    if out.is_json() {
        let events = commit.events.iter().map(|event| output::watched_json(event, with_previous));
        out.line(
            json!({ "timestamp": timestamp.to_string(), "events": events.collect::<Vec<_>>() }),
        )?;
    } else if commit.events.is_empty() {
        out.line(format_args!("{timestamp}\tprogress"))?;
    } else {
        for event in &commit.events {
            let previous =
                event.previous.as_ref().map(|entry| format!("\t{}", text::print(&entry.value)));
            out.line(format_args!(
                "{timestamp}\t{}{}",
                output::event_text(event),
                previous.unwrap_or_default()
            ))?;
        }
    }
    out.flush()
}

/// Lets `neap watch | head -1` end without waiting for a second commit.
fn check_output_is_open() -> Outcome {
    let stdout = io::stdout();
    let mut polled = [PollFd::new(&stdout, PollFlags::empty())];
    poll(&mut polled, Some(&Timespec::default())).ok();
    match polled[0].revents().intersects(PollFlags::ERR | PollFlags::HUP) {
        true => Err(Failure::output(io::ErrorKind::BrokenPipe.into())),
        false => Ok(()),
    }
}
