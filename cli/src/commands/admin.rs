//! `resolve`, `gc` and `config`.

use std::time::Duration;

use neap_client::{Client, RequestId, Resolution};
use neap_proto::text;
use serde_json::json;

use crate::{
    failure::{Exit, Failure, Outcome},
    output::{self, Output},
};

/// For work that takes as long as there is data.
const LONG_TIMEOUT: Duration = Duration::from_secs(10 * 60);

/// A client for slow work. A cluster with no quorum still fails within the usual timeout.
pub(super) async fn patient(client: &Client, timeout: Option<Duration>) -> Outcome<Client> {
    client.snapshot().await?;
    Ok(client.with_timeout(timeout.unwrap_or(LONG_TIMEOUT)))
}

pub async fn resolve(client: &Client, id: RequestId, out: &mut Output) -> Outcome {
    match client.resolve(id).await? {
        Resolution::Committed(at) => out.result(
            format_args!("committed at {at}"),
            || json!({ "resolution": "committed", "timestamp": at.to_string() }),
        ),
        Resolution::NotCommitted => {
            out.result("not committed", || json!({ "resolution": "not_committed" }))
        }
        Resolution::TooOld => {
            out.result("too old to tell", || json!({ "resolution": "too_old" }))?;
            let message = "the outcome is forgotten; if the write has not committed, it never will";
            Err(Failure::new(Exit::OutcomeUnknown, message))
        }
    }
}

pub async fn gc(client: &Client, timeout: Option<Duration>, out: &mut Output) -> Outcome {
    let freed = patient(client, timeout).await?.collect().await?;
    let report = format!(
        "removed {} and freed {}; the watermark is {} ({})",
        output::count(freed.versions_removed, "version"),
        output::size(freed.bytes_freed),
        freed.watermark,
        text::print_time(freed.watermark)
    );
    out.result(report, || {
        json!({
            "watermark": freed.watermark.to_string(),
            "versions_removed": freed.versions_removed,
            "bytes_freed": freed.bytes_freed,
        })
    })
}

#[derive(Debug, PartialEq)]
pub enum Config {
    List,
    GetHistory,
    SetHistory(Duration),
}

impl Config {
    pub fn parse(words: &[String]) -> Outcome<Self> {
        match words.iter().map(String::as_str).collect::<Vec<_>>()[..] {
            [] | ["get"] => Ok(Self::List),
            ["history"] | ["get", "history"] => Ok(Self::GetHistory),
            ["history", value] | ["set", "history", value] => {
                Ok(Self::SetHistory(text::parse_duration(value)?))
            }
            ["get" | "set", "history", ..] | ["history", ..] | ["set"] => Err(Failure::usage(
                "use `config history` to read the setting, or `config history 10m` to change it",
            )),
            ["get" | "set", name, ..] | [name, ..] => Err(Failure::usage(format!(
                "there is no setting {}; the one setting is history",
                text::quote(name.as_bytes())
            ))),
        }
    }

    pub async fn run(self, client: &Client, out: &mut Output) -> Outcome {
        if let Self::SetHistory(history) = self {
            client.set_history(history).await?;
        }
        let history = client.history().await?;
        let value = text::print_duration(history);
        let label = if self == Self::GetHistory { "" } else { "history\t" };
        out.result(
            format_args!("{label}{value}"),
            || json!({ "history": value, "history_ms": history.as_millis() as u64 }),
        )
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn config_takes_its_verbs_or_leaves_them() {
        let parse = |line: &str| {
            Config::parse(&line.split_whitespace().map(String::from).collect::<Vec<_>>()).ok()
        };
        assert_eq!(parse(""), Some(Config::List));
        assert_eq!(parse("get history"), Some(Config::GetHistory));
        for line in ["history 30s", "set history 30s"] {
            assert_eq!(parse(line), Some(Config::SetHistory(Duration::from_secs(30))));
        }
        for line in ["set history", "get history 30s", "history 30", "colour", "history 1s 2s"] {
            assert_eq!(parse(line), None, "{line}");
        }
    }
}
