//! `watch`.

use std::io;

use futures::StreamExt;
use neap_client::{Bytes, Client, ErrorKind, KeyRange};
use neap_proto::{
    check,
    text::{self, When},
};
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use serde_json::json;

use super::{
    arguments::{Keys, bytes},
    read,
};
use crate::{
    failure::{Failure, Outcome},
    output::{self, Output},
};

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
    let mut stalled = false;
    while let Some(next) = watch.next().await {
        let commit = match next {
            Ok(commit) => commit,
            Err(error) if matches!(error.kind(), ErrorKind::Unavailable | ErrorKind::Busy) => {
                if !std::mem::replace(&mut stalled, true) {
                    output::note(format_args!("{error}; still trying, from {}", watch.position()));
                }
                continue;
            }
            Err(error) => return Err(error.into()),
        };
        if std::mem::take(&mut stalled) {
            output::note("the watch has resumed");
        }
        let timestamp = commit.timestamp;
        if commit.events.is_empty() && !args.progress {
            check_output_is_open()?;
        } else if out.is_json() {
            let events =
                commit.events.iter().map(|event| output::watched_json(event, args.previous));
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
        out.flush()?;
    }
    Ok(())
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
