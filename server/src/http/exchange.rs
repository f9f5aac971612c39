//! The way from a request to its route: refuse web pages, authenticate, check the URL and the headers, admit, and only
//! then read the body.

use bytes::Bytes;
use neap_proto::{
    Error, Result, Timestamp,
    json::Encoding,
    limits,
    text::{self, When},
    v1::TakeSnapshotRequest,
};
use serde::{Serialize, de::DeserializeOwned};
use tonic::{
    body::Body,
    codegen::http::{HeaderMap, Response, StatusCode, request::Parts},
};

use super::{
    Http, JSON,
    failure::{Failure, Reply},
    json_line,
    query::{Query, decode},
    respond,
    routes::{Content, Route},
};
use crate::{
    api::{Admitted, CALL_OVERHEAD_BYTES, Call, Inbound, RequestBody, Session},
    host::blocking_if,
};

/// A request that has been let in.
pub(super) struct Exchange<'a> {
    pub session: Session,
    pub admitted: Admitted,
    pub head: &'a Parts,
    /// What the path has in place of the route's variable, decoded.
    pub subject: Bytes,
    pub query: Query,
    pub encoding: Encoding,
    pub body: Bytes,
}

impl Http {
    pub(super) async fn serve_api(&self, head: &Parts, body: &mut RequestBody) -> Response<Body> {
        let (session, route, subject) = match self.authenticate(head).await {
            Ok(found) => found,
            Err(failure) => return failure.into_response(Encoding::Text),
        };
        let batch_txn =
            (route.name == "batch").then(|| Some((session.clone(), txn_in(head)?))).flatten();
        let (reply, encoding) = match admit(session, route, subject, head, body).await {
            Ok(call @ Exchange { encoding, .. }) => ((route.serve)(call).await, encoding),
            Err(refusal) => (Err(refusal.into()), Encoding::Text),
        };
        let failure = match reply {
            Ok(response) => return response,
            Err(failure) => failure,
        };
        // A batch may be a transaction's last writes, even one that cannot be read. It must not commit without them.
        if let (Some((session, txn)), Failure::Call(refusal)) = (batch_txn, &failure) {
            session.note_refused_commit(txn, refusal).await;
        }
        failure.into_response(encoding)
    }

    async fn authenticate<'a>(
        &self,
        head: &'a Parts,
    ) -> Result<(Session, &'static Route, &'a str), Failure> {
        self.own_names.refuse_web_pages(&self.api, head)?;
        let session = self.session(head).await?;
        Route::find(&head.method, head.uri.path()).map(|(route, subject)| (session, route, subject))
    }
}

/// The transaction that a URL names, whatever else is wrong with it.
fn txn_in(head: &Parts) -> Option<String> {
    head.uri.query()?.split('&').find_map(|pair| pair.strip_prefix("txn=")).map(String::from)
}

async fn admit<'a>(
    session: Session,
    route: &Route,
    subject: &str,
    head: &'a Parts,
    body: &mut RequestBody,
) -> Result<Exchange<'a>> {
    let query = Query::parse(head.uri.query().unwrap_or_default(), route.parameters)?;
    let (subject, encoding) = (decode(subject)?, query.encoding()?);
    refuse_unmet(route, &head.headers)?;

    let mut inbound = Inbound::new(session, head, std::mem::take(body), None);
    let read = match route.body {
        Content::Json(_) => inbound.whole("a request", limits::REQUEST_BYTES).await,
        _ => inbound.whole("a value", limits::VALUE_BYTES).await,
    };
    let admitted = inbound.admitted();
    *body = inbound.body;
    let (session, body) = (inbound.session, read?);
    // Many HTTP libraries send an empty object with a POST.
    if matches!(route.body, Content::Nothing) && !matches!(body.trim_ascii(), b"" | b"{}") {
        return Err(Error::invalid("this request has no body: give options in the URL"));
    }
    Ok(Exchange { session, admitted, head, subject, query, encoding, body })
}

/// Refuses a header that the route would otherwise ignore, though it changes what the request means.
fn refuse_unmet(route: &Route, headers: &HeaderMap) -> Result<()> {
    let unmet = headers.iter().find(|(name, value)| match name.as_str() {
        "if-match" | "if-none-match" => !route.headers.contains(&"If-Match"),
        "if-unmodified-since" | "content-range" => true,
        "content-encoding" => !value.as_bytes().eq_ignore_ascii_case(b"identity"),
        "transfer-encoding" => !value.as_bytes().eq_ignore_ascii_case(b"chunked"),
        _ => false,
    });
    unmet.map_or(Ok(()), |(name, value)| {
        let value = text::quote(value.as_bytes());
        Err(Error::invalid(format!("this request cannot have the header {name}: {value}")))
    })
}

impl Exchange<'_> {
    pub async fn call<Q: Call>(&self, request: Q) -> Result<Q::Answer, Failure> {
        Ok(request.call(&self.session).await?)
    }

    pub fn subject_text(&self) -> String {
        String::from_utf8_lossy(&self.subject).into()
    }

    /// One that is given several times is a list.
    pub fn header(&self, name: &str) -> Option<String> {
        let values = self.head.headers.get_all(name).iter();
        let values: Vec<_> =
            values.map(|value| String::from_utf8_lossy(value.as_bytes())).collect();
        (!values.is_empty()).then(|| values.join(", "))
    }

    /// The parameter `name`, which is a timestamp, a time or an age.
    pub async fn timestamp(&self, name: &str) -> Result<Option<u64>, Failure> {
        Ok(match self.query.read(name, text::parse_when)? {
            None => None,
            Some(When::At(at)) => Some(at.get()),
            Some(When::Ago(age)) => {
                let now = self.call(TakeSnapshotRequest::default()).await?;
                Some(Timestamp::from(now.cluster_time).saturating_sub(age).get())
            }
        })
    }

    /// Reads the body as JSON, and has `convert` make a request of it.
    pub async fn json<T: DeserializeOwned + 'static, Q: Send + 'static>(
        &mut self,
        convert: fn(T, Encoding) -> Result<Q>,
    ) -> Result<Q> {
        let (body, is_large) = (self.body.clone(), self.body.len() > CALL_OVERHEAD_BYTES);
        self.admitted.charge_for_items(blocking_if(is_large, move || count_items(&body)).await)?;
        let (body, encoding) = (self.body.clone(), self.encoding);
        blocking_if(is_large, move || convert(parse(&body)?, encoding)).await
    }

    /// Answers with the JSON that `print` makes of about so many `bytes`. Escapes can make that five times as long.
    pub async fn answer<T: Serialize>(
        &self,
        bytes: usize,
        print: impl FnOnce() -> T + Send + 'static,
    ) -> Reply {
        let _printing = self.admitted.hold(bytes);
        let line = blocking_if(bytes > CALL_OVERHEAD_BYTES, || json_line(&print())).await;
        Ok(respond(StatusCode::OK, JSON, self.admitted.send_whole(line)))
    }
}

fn parse<T: DeserializeOwned>(body: &[u8]) -> Result<T> {
    // Some editors begin a file with a byte order mark.
    let json = body.strip_prefix("\u{feff}".as_bytes()).unwrap_or(body).trim_ascii_start();
    if !json.starts_with(b"{") {
        return Err(Error::invalid("the body must be a JSON object, in UTF-8"));
    }
    // The cause may quote a string of any length.
    serde_json::from_slice(json).map_err(|cause| {
        Error::invalid(format!("cannot read the body: {:.300}", cause.to_string()))
    })
}

/// The commas, arrays and objects outside strings, which is about how many items the JSON decodes to.
fn count_items(json: &[u8]) -> usize {
    let (mut bytes, mut is_in_string, mut items) = (json.iter(), false, 0);
    while let Some(byte) = bytes.next() {
        match byte {
            b'\\' => drop(bytes.next()),
            b'"' => is_in_string = !is_in_string,
            b',' | b'[' | b'{' if !is_in_string => items += 1,
            _ => {}
        }
    }
    items
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn nesting_counts_and_commas_in_strings_do_not() {
        assert_eq!(count_items(br#"{"keys": ["a,b", "\",\\", ""], "begin": true}"#), 5);
    }
}
