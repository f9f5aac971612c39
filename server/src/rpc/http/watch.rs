//! `/v1/watch`: a watch as server-sent events, one for each commit, with its timestamp as the id.
//!
//! A large commit comes from the store in parts, and goes out as they come, as one long line. Its id follows that line,
//! so a caller that is cut off in the middle gets the commit again from its start.

use std::{convert::Infallible, fmt::Write};

use bytes::Bytes;
use futures::{StreamExt, stream};
use http_body::Frame;
use http_body_util::StreamBody;
use neap_proto::{
    Error, Timestamp, json,
    v1::{self, kv_server::Kv, watch_request::Keys},
};
use tonic::{body::Body, codegen::http::StatusCode};

use super::{
    api::Call,
    failure::{Failure, Reply},
    respond,
};
use crate::rpc::Service;

pub(super) async fn open(call: Call<'_>) -> Reply {
    // A client that resumes sends its first URL again, so the header overrides `after`.
    let after = match call.header("last-event-id").map(|id| id.parse::<Timestamp>()) {
        Some(id) => {
            Some(id.map_err(|error| Error::invalid(format!("Last-Event-ID: {error}")))?.get())
        }
        None => call.timestamp("after").await?,
    };
    let (keys, previous) = (Some(Keys::Range(call.query.range()?)), call.query.flag("previous")?);
    let pages =
        call.kv.watch(call.request(v1::WatchRequest { keys, after, previous })).await?.into_inner();
    let events =
        Events { service: call.kv.clone(), pages, with_previous: previous, is_in_commit: false };
    let texts = stream::unfold(Some(events), async |events| {
        let mut events = events?;
        match events.next().await? {
            Ok(text) => Some((text, Some(events))),
            // The blank line after an error would pass a part of a commit for the whole.
            Err(_) if events.is_in_commit => None,
            Err(failure) => {
                Some((format!("event: error\ndata: {}\n\n", failure.to_json()).into(), None))
            }
        }
    });
    let body = StreamBody::new(texts.map(|text| Ok::<_, Infallible>(Frame::data(text))));
    Ok(respond(StatusCode::OK, "text/event-stream", "").map(|_| Body::new(body)))
}

struct Events {
    service: Service,
    pages: <Service as Kv>::WatchStream,
    with_previous: bool,
    /// Whether the text so far ends inside a commit's line.
    is_in_commit: bool,
}

impl Events {
    async fn next(&mut self) -> Option<Result<Bytes, Failure>> {
        let page = match self.pages.next().await? {
            Ok(page) => page,
            Err(status) => return Some(Err(status.into())),
        };
        let (is_in_commit, with_previous) = (self.is_in_commit, self.with_previous);
        let ends_in_commit = page.commits.last().map_or(is_in_commit, |commit| commit.more);
        let text =
            self.service.printed(page, move |page| print(page, is_in_commit, with_previous)).await;
        Some(text.inspect(|_| self.is_in_commit = ends_in_commit).map_err(Failure::from))
    }
}

/// A progress mark is an id with no data, which moves a client's `Last-Event-ID` and is no event.
fn print(page: v1::WatchResponse, mut is_in_commit: bool, with_previous: bool) -> String {
    if page.commits.is_empty() && !is_in_commit {
        return format!("id: {}\n\n", page.through);
    }
    let mut text = String::new();
    for v1::Commit { timestamp, events, more } in page.commits {
        let events: Vec<_> =
            events.iter().map(|event| json::event(event, with_previous).to_string()).collect();
        let start = match is_in_commit {
            true => ",".into(),
            false => format!("data: {{\"timestamp\":\"{timestamp}\",\"events\":["),
        };
        let end = if more { String::new() } else { format!("]}}\nid: {timestamp}\n\n") };
        write!(text, "{start}{}{end}", events.join(",")).expect("a string takes any write");
        is_in_commit = more;
    }
    text
}
