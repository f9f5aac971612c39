//! `/v1/watch`: a watch as server-sent events, one for each commit, with its timestamp as the id.
//!
//! A large commit is read in parts, and goes out as they come, as one long line. Its id follows that line,
//! so a caller that is cut off in the middle gets the commit again from its start.

use bytes::Bytes;
use futures::{StreamExt, future, stream::BoxStream};
use neap_proto::{
    Error, KeyRange, Timestamp,
    json::{
        self,
        Encoding::{Base64, Text},
    },
    v1::{self, watch_request::Keys},
};

use super::{
    EVENTS,
    exchange::Exchange,
    failure::{Failure, Reply},
    json_line, respond_in_pieces,
};
use crate::{
    api::{ApiError, Chunks, Wire},
    watches::{Encoding, Page},
};

pub(super) async fn open(call: Exchange<'_>) -> Reply {
    // A client that resumes sends its first URL again, so the header overrides `after`.
    let after = match last_event_id(&call)? {
        Some(id) => Some(id),
        None => call.timestamp("after").await?,
    };
    let range = call.query.range()?;
    follow(call, range, after).await
}

pub(super) fn last_event_id(call: &Exchange<'_>) -> Result<Option<u64>, Error> {
    let id = call.header("last-event-id").map(|id| id.parse().map(Timestamp::get)).transpose();
    id.map_err(|error| Error::invalid(format!("Last-Event-ID: {error}")))
}

pub(super) async fn follow(call: Exchange<'_>, range: KeyRange, after: Option<u64>) -> Reply {
    fn encode(event: v1::Event, with_previous: bool, encoding: json::Encoding) -> Vec<u8> {
        json::event(&event, with_previous, encoding).to_string().into_bytes()
    }
    let (previous, in_json) = (call.query.flag("previous")?, call.encoding);
    let encoding = match in_json {
        Text => Encoding {
            name: "json",
            with_previous: previous,
            encode: |_, event, with| encode(event, with, Text),
        },
        Base64 => Encoding {
            name: "base64",
            with_previous: previous,
            encode: |_, event, with| encode(event, with, Base64),
        },
    };
    let request = v1::WatchRequest { keys: Some(Keys::Range(range)), after, previous };
    let events = call.session.watch(request, encoding, |pages| events(pages, in_json)).await?;
    Ok(respond_in_pieces(EVENTS, call.admitted.send(events)))
}

fn events(pages: BoxStream<'static, Result<Page, ApiError>>, encoding: json::Encoding) -> Chunks {
    let texts = pages.scan(false, move |is_in_commit, page| {
        future::ready(match page {
            Ok(page) => Some(print(&page, std::mem::replace(is_in_commit, page.is_partial()))),
            // The blank line after an error would pass a part of a commit for the whole.
            Err(_) if *is_in_commit => None,
            Err(failure) => {
                let line = json_line(&Failure::from(failure).describe(encoding));
                Some(Bytes::from([b"event: error\ndata: ", &line[..], b"\n"].concat()).into())
            }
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
