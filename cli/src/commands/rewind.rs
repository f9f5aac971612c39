//! `rewind`.

use std::io::{self, IsTerminal};

use neap_client::{Bytes, Client, Error, ErrorKind, KeyRange, Rewind, Timestamp};
use neap_proto::text::{self, When};
use serde_json::json;

use super::{arguments::bytes, read};
use crate::{
    failure::{Failure, Outcome},
    output::{self, Output},
};

const ATTEMPTS: usize = 5;
const KEYS_SHOWN: usize = 5;

#[derive(Debug, clap::Args)]
pub struct Args {
    /// A timestamp, an RFC 3339 time, or an age such as -30s
    #[arg(long, value_name = "WHEN", allow_hyphen_values = true, value_parser = text::parse_when)]
    to: When,
    /// Only the keys that start with this [default: every key]
    #[arg(long, value_name = "P", allow_negative_numbers = true, value_parser = bytes())]
    prefix: Option<Bytes>,
    /// Print what would change, and write nothing
    #[arg(long)]
    dry_run: bool,
    /// At a terminal, delete keys without asking first
    #[arg(long)]
    yes: bool,
}

pub async fn run(client: &Client, args: Args, out: &mut Output) -> Outcome {
    if args.prefix.as_ref().is_some_and(Bytes::is_empty) {
        return Err(Failure::usage(
            "refusing to rewind with an empty --prefix, which may come from an unset variable; to \
             rewind every key, leave it out",
        ));
    }
    let range = KeyRange::prefix(args.prefix.unwrap_or_default());
    // Held, so that it stays readable through every attempt.
    let then = read::snapshot(client, Some(args.to)).await?;
    let to = then.timestamp();
    let mut retries = 1..ATTEMPTS;
    let (asks, mut agreed) =
        (!args.yes && io::stdin().is_terminal() && io::stderr().is_terminal(), Vec::new());
    loop {
        let plan =
            client.plan_rewind(range.clone(), to).await.map_err(|error| explain(error, to))?;
        let puts = plan.changes().iter().filter(|change| change.value.is_some()).count() as u64;
        let deletes = plan.changes().len() as u64 - puts;
        let (put, deleted) = (output::count(puts, "key"), output::count(deletes, "key"));
        if args.dry_run {
            print(&plan, out)?;
            output::note(format_args!("would put back {put} and delete {deleted}"));
            return Ok(());
        }
        let doomed = plan.changes().iter().filter(|change| change.value.is_none());
        let doomed: Vec<_> = doomed.map(|change| change.key.clone()).collect();
        if asks && doomed.iter().any(|key| agreed.binary_search(key).is_err()) {
            confirm(&doomed, &put, to)?;
            agreed = doomed;
        }
        match plan.commit().await {
            Err(error) if error.kind() == ErrorKind::Conflict && retries.next().is_some() => {}
            Err(error) => return Err(explain(error, to)),
            Ok(timestamp) => {
                output::note(format_args!("put back {put} and deleted {deleted}"));
                return out.result(timestamp, || json!({ "timestamp": timestamp.to_string(), "put": puts, "deleted": deletes }));
            }
        }
    }
}

fn confirm(doomed: &[Bytes], put: &str, to: Timestamp) -> Outcome {
    let (deleted, time) = (output::count(doomed.len() as u64, "key"), text::print_time(to));
    output::note(format_args!(
        "This puts back {put}, and deletes {deleted} that did not exist at {time}:"
    ));
    doomed
        .iter()
        .take(KEYS_SHOWN)
        .for_each(|key| output::note(format_args!("  {}", text::quote(key))));
    if doomed.len() > KEYS_SHOWN {
        output::note("  and more, which --dry-run lists");
    }
    output::confirm()
}

fn print(plan: &Rewind, out: &mut Output) -> Outcome {
    for change in plan.changes() {
        let json = || output::event_json(&change.key, change.value.as_ref(), change.expires_at);
        out.result(output::event_text(change), json)?;
    }
    out.flush()
}

fn explain(error: Error, to: Timestamp) -> Failure {
    match error.kind() {
        ErrorKind::Limit => Failure::from(error).with_advice(format_args!(
            "Nothing was written. Rewind a narrower --prefix, or run `neap backup FILE --at {to}` now \
             and `neap restore FILE` on a new cluster."
        )),
        ErrorKind::Conflict => Failure::from(error).with_advice("Nothing was written. Stop what writes these keys, and run it again."),
        _ => error.into(),
    }
}
