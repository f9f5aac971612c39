//! `/v1/watch`: a watch as server-sent events, one for each commit, with its timestamp as the id.
//!
//! A large commit is read in parts, and goes out as they come, as one long line. Its id follows that line,
//! so a caller that is cut off in the middle gets the commit again from its start.

use futures::{StreamExt, future, stream::BoxStream};
use neap_proto::{
    Error, Timestamp, json,
    v1::{self, watch_request::Keys},
};

use super::{
    failure::{Failure, Reply},
    respond_in_pieces,
    routes::Exchange,
};
use crate::{
    api::{ApiError, Chunks, Wire},
    watches::{Encoding, Page},
};

pub(super) async fn open(call: Exchange<'_>) -> Reply {
    // A client that resumes sends its first URL again, so the header overrides `after`.
    let after = match call.header("last-event-id").map(|id| id.parse::<Timestamp>()) {
        Some(id) => {
            Some(id.map_err(|error| Error::invalid(format!("Last-Event-ID: {error}")))?.get())
        }
        None => call.timestamp("after").await?,
    };
    let (keys, previous) = (Some(Keys::Range(call.query.range()?)), call.query.flag("previous")?);
    let encode =
        |_, event, with_previous| json::event(&event, with_previous).to_string().into_bytes();
    let encoding = Encoding { name: "json", with_previous: previous, encode };
    let events =
        call.session.watch(v1::WatchRequest { keys, after, previous }, encoding, events).await?;
    Ok(respond_in_pieces("text/event-stream", call.admitted.send(events)))
}

fn events(pages: BoxStream<'static, Result<Page, ApiError>>) -> Chunks {
    let texts = pages.scan(false, |is_in_commit, page| {
        future::ready(match page {
            Ok(page) => Some(print(&page, std::mem::replace(is_in_commit, page.is_partial()))),
            // The blank line after an error would pass a part of a commit for the whole.
            Err(_) if *is_in_commit => None,
            Err(failure) => Some(
                bytes::Bytes::from(format!(
                    "event: error\ndata: {}\n\n",
                    Failure::from(failure).to_json()
                ))
                .into(),
            ),
        })
    });
    texts.map(Ok).boxed()
}

/// A progress mark is an id with no data, which moves a client's `Last-Event-ID` and is no event.
fn print(page: &Page, continues_commit: bool) -> Wire {
    let mut text = Wire::default();
    if page.events.is_empty() {
        text.put(format!("id: {}\n\n", page.through.get()));
    }
    for events in page.commits() {
        let timestamp = events[0].0.get();
        for (place, (_, event)) in events.iter().enumerate() {
            match place == 0 && !continues_commit {
                true => text.put(format!("data: {{\"timestamp\":\"{timestamp}\",\"events\":[")),
                false => text.put(","),
            }
            text.put(event.clone());
        }
        if !page.is_partial() {
            text.put(format!("]}}\nid: {timestamp}\n\n"));
        }
    }
    text
}
